"""The backend of `coco run`: cores are pinned processes on this machine."""
