"""The node without its health checks, statistics and histogram, to show what they cost."""

import sys

from fusion_node.cli.main import main
from fusion_node.service.status import Health

Health.note_published = lambda *_: None
Health.update = lambda self, *_: self.status
sys.exit(main())
