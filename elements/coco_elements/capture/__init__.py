"""Reads and writes packet capture files."""

from coco_elements.moved_modules import forward_names

# This package used to be one module, whose names plug-ins may still import from here.
__getattr__ = forward_names(__name__, submodules=("link_types", "pcap_file"))
