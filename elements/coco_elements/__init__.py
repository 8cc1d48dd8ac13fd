"""The data plane: what runs inside a core, and the protocol by which the operator controls it."""

from coco_elements import moved_modules

moved_modules.install()
