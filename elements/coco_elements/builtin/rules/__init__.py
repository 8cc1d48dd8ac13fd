"""The packet filter rules that the classifier and the firewall have in common."""

from coco_elements.moved_modules import forward_names

# This package used to be one module, whose names plug-ins may still import from here.
__getattr__ = forward_names(__name__, submodules=("config", "rule_files", "table"))
