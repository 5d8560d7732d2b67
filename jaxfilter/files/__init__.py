"""Model files, data files and results as frames. Reading imports no JAX."""

from .dataset import Dataset
from .errors import FileError, FileWarning
from .frames import to_frame
from .model_file import ModelFile, load_model, model_template
from .reader import read_data
from .writing import write_csv

__all__ = [
    "Dataset",
    "FileError",
    "FileWarning",
    "ModelFile",
    "load_model",
    "model_template",
    "read_data",
    "to_frame",
    "write_csv",
]
