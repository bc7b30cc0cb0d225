"""Read what users supply: files of founders, configuration files, and model files with settings."""

from ad_mesa.inputs.config import RUN_KEYS, assignments, read_config
from ad_mesa.inputs.founders import Founders, founders_in, read_founders, table_of_founders
from ad_mesa.inputs.modelfiles import description
from ad_mesa.inputs.specification import REQUIRED, ModelSetting, ModelSpec, settings_of
