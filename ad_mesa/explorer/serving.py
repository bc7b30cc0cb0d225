"""The settings under which Solara serves the explorer."""

from importlib import metadata

MODEL_VARIABLE = "AD_MESA_MODEL"

_OFFLINE_SET = {
    "solara": "1.64.1",
    "ipyvue": "1.13.0",
    "ipyvuetify": "1.12.0",
    "solara-assets": "1.58.2",
}


def environment() -> dict[str, str]:
    """Environment variables that turn off telemetry and, if possible, all outside requests.

    The latter needs the exact versions of the extra `offline`.
    """
    settings = {
        "SOLARA_TELEMETRY_MIXPANEL_ENABLE": "false",
        "SOLARA_KERNEL_CULL_TIMEOUT": "10m",
        "SOLARA_THEME_SHOW_BANNER": "false",
    }
    try:
        offline = all(metadata.version(name) == version for name, version in _OFFLINE_SET.items())
    except metadata.PackageNotFoundError:
        offline = False
    if offline:
        settings.update(SOLARA_ASSETS_PROXY="true", SOLARA_ASSETS_CDN="offline:/")
    return settings
