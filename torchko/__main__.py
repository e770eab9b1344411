import sys

from torchko.cli.main import main

sys.exit(main())
