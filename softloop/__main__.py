import sys

from softloop.cli import main

sys.exit(main())
