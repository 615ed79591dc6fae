"""Settings that keep Flower's runtime and Ray from reaching beyond this machine."""

from pathlib import Path


def offline_settings(home: Path) -> dict[str, str]:
    """Prepare `home` as a scratch home folder, and return the environment variables to set."""
    # Without this file Ray asks cloud metadata addresses at start, even with statistics off.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return {
        "HOME": str(home),
        "FLWR_HOME": str(home / ".flwr"),
        "FLWR_TELEMETRY_ENABLED": "0",
        "FLWR_DISABLE_UPDATE_CHECK": "1",
        "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # keeps Ray on loopback
    }
