import sys

from jaxsurv.cli.main import main

sys.exit(main())
