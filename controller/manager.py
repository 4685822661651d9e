"""Runs the app in this process, as `ryu-manager` would. os-ken has no such command."""

import logging
import os
import signal
import socket
import warnings
from importlib import import_module
from typing import Any

from nps2.controller.settings import ControllerSettings, Framework
from nps2.errors import Error


def run(settings: ControllerSettings) -> None:
    """Serve until killed. Rules stay in the switches, so traffic and recovery go on."""
    framework = Framework.choose(settings.framework)
    _check_port(settings)
    # Both frameworks hang while they shut down, and nothing here needs saving.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    if framework is Framework.RYU:
        _prepare_ryu()

    def module(name: str) -> Any:
        return import_module(f"{framework.package}.{name}")

    manager = module("base.app_manager").AppManager.get_instance()
    wsgi = module("app.wsgi") if framework is Framework.RYU else None
    module("controller.controller")  # registers the options that are set here
    options = ["--ofp-listen-host", settings.listen, "--ofp-tcp-listen-port", str(settings.port)]
    if wsgi:  # other apps' REST routes
        options += ["--wsapi-host", settings.status_listen]
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    try:
        module("topology.switches")
        module("cfg").CONF(args=options, project=framework.package, default_config_files=[])
        manager.load_apps(["nps2.controller.app", *settings.apps])
    except ImportError as error:
        raise Error(f"Can't load an app on {framework}: {error}.") from None
    threads = manager.instantiate_apps(**manager.create_contexts(), nps2=settings)
    if wsgi and (web := wsgi.start_service(manager)):
        threads.append(module("lib.hub").spawn(web))
    logging.info("nps2 on %s: switches connect to %s:%d", framework, settings.listen, settings.port)
    module("lib.hub").joinall(threads)


def _prepare_ryu() -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # eventlet announces its retirement
        wsgi: Any = import_module("eventlet.wsgi")
    wsgi.ALREADY_HANDLED = getattr(wsgi, "ALREADY_HANDLED", None)  # Ryu 4.34 still imports it
    # eventlet searches all objects for locks to convert, trips over pydantic's, and logs that.
    # No other thread exists yet, so no lock needs converting.
    logging.disable(logging.ERROR)
    import_module("ryu.lib.hub").patch()
    logging.disable(logging.NOTSET)


def _check_port(settings: ControllerSettings) -> None:
    """The frameworks would only log a traceback, and run on without listening."""
    try:
        socket.create_server((settings.listen, settings.port)).close()
    except OSError as error:
        raise Error(
            f"Can't accept switches on {settings.listen}:{settings.port}: "
            f"{os.strerror(error.errno or 0)}. Try --port."
        ) from None
