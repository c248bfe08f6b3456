"""The flags that `run` and `check` share, and how they override the settings file."""

from argparse import ArgumentParser, Namespace
from typing import Any

from streamvol.cli.estimation import add_estimation_arguments, given_options
from streamvol.common.errors import InputError
lazy from streamvol.service.settings.resolved import ResolvedSettings
lazy from streamvol.service.settings.tables import Settings, load_settings


def add_daemon_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--config", metavar="FILE", help="settings in TOML; flags override them")
    add(
        "--source",
        action="append",
        metavar="URL",
        help="ws, wss, mqtt, mqtts, nats, or - for standard input; repeatable",
    )
    add("--feed", metavar="NAME", help="a vendor's preset, such as binance; needs --symbol")
    add("--symbol", action="append", metavar="NAME", help="for the feed, or bars that name none")
    add("--history-url", metavar="URL", help="where to fetch the feed's history")
    add("--interval", metavar="LENGTH", help="for the feed, or bars that name none")
    add("--timezone", metavar="ZONE", help="of times that state none (default: UTC)")
    add(
        "--sink",
        action="append",
        metavar="URL",
        help="mqtt, mqtts, nats, or - for standard output; repeatable",
    )
    add(
        "--listen", metavar="HOST:PORT", help="dashboard, API and metrics (default: 127.0.0.1:8750)"
    )
    add("--state", metavar="DIR", help="keep state and the archive here, and lose no bar")
    add("--history", action="append", metavar="PATH", help="price files to warm from; repeatable")
    add("--threads", type=int, metavar="N", help="for the estimators (default: every core)")
    add("--log-level", choices=("debug", "info", "warning", "error"), help="default: info")
    add("--log-format", choices=("text", "json"), help="default: text")
    add_estimation_arguments(parser)


def plan_from(args: Namespace) -> ResolvedSettings:
    return ResolvedSettings.of(settings_from(args))


def settings_from(args: Namespace) -> Settings:
    symbols = args.symbol or []
    about_bars = _given(interval=args.interval, timezone=args.timezone)
    only_symbol = symbols[0] if len(symbols) == 1 else None
    return load_settings(
        args.config,
        _given(
            listen=args.listen,
            state=args.state,
            history=args.history,
            threads=args.threads,
            estimation=given_options(args),
            reading=about_bars | _given(symbol=only_symbol),
            log=_given(level=args.log_level, format=args.log_format),
            sources=_sources(args),
            sinks=args.sink and [{"url": url} for url in args.sink],
        ),
        for_each_source=about_bars | _given(symbols=args.symbol, history_url=args.history_url),
    )


def _sources(args: Namespace) -> list[dict[str, Any]] | None:
    if not args.feed:
        return args.source and [{"url": url} for url in args.source]
    if len(args.source or ()) > 1:
        raise InputError("with --feed, one --source may replace its address; for more use --config")
    return [_given(feed=args.feed, url=args.source and args.source[0])]


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}
