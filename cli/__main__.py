import sys

from nps2.cli.main import main

sys.exit(main())
