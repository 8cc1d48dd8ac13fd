"""The element types by name. Looking one up loads its config model, and none of its kernels."""

from typing import NamedTuple

from coco_elements.configs.alert import AlertConfig
from coco_elements.configs.analyzer import AnalyzerConfig
from coco_elements.configs.base import Config
from coco_elements.configs.classifier import ClassifierConfig
from coco_elements.configs.logger import LoggerConfig


class ElementType(NamedTuple):
    config: type[Config]
    implementation: str  # module:class


BUILTIN = {
    "classifier": ElementType(ClassifierConfig, "coco_elements.builtin.classifier:Classifier"),
    "logger": ElementType(LoggerConfig, "coco_elements.builtin.logger:Logger"),
    "analyzer": ElementType(AnalyzerConfig, "coco_elements.builtin.analyzer:Analyzer"),
    "alert": ElementType(AlertConfig, "coco_elements.builtin.alert:Alert"),
}
