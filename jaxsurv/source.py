"""When the package's code was read. Files that changed later may not be what is running."""

import time

IMPORTED_AT = time.time()
