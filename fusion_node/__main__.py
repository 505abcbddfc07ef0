import sys

from fusion_node.cli.main import main

sys.exit(main())
