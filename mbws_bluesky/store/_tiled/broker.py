"""databroker's Broker, Header and search results, on the clients of `_clients`."""

import itertools
from collections.abc import Iterable, Iterator

import pandas as pd
from databroker.utils import ALL
from databroker.v1 import Broker, Header, Results
from tiled.client import Context

from ...errors import InputError
from .._listing import Row, Shown, html_table, summaries, text_table
from .._protocols import is_run
from .._run_files.codec import Document
from .._search import Conditions
from .clients import Catalog, check_fillable, open_catalog

_SHOWN_RUNS = 20
_DATABROKERS_OWN = ("since", "until", "start_time", "stop_time", "data_key")
StreamName = str | type[ALL]
Fields = Iterable[str] | None


def make_broker(context: Context, path: list[str]) -> "StoreBroker":
    return open_catalog(context, path).v1


class StoreBroker(Broker):
    def __init__(self, catalog: Catalog) -> None:
        super().__init__(catalog)
        # The default wraps documents in a deprecated class that adds a hidden key to each.
        self.prepare_hook = lambda name, doc: dict(doc)

    def __call__(self, text_search: str | None = None, **conditions: object) -> "StoreResults":
        own = {key: conditions.pop(key) for key in _DATABROKERS_OWN if key in conditions}
        wanted = Conditions(conditions)
        try:
            found = super().__call__(text_search, **own, **wanted.equal)
        except ValueError as error:
            if "parse time" not in str(error):
                raise
            raise InputError(f"since and until take a date such as 2026-03-01 ({error}).") from None
        return StoreResults(found._catalog, self, Conditions(wanted.others))

    def __getitem__(self, key: object) -> "StoreHeader | list[StoreHeader]":
        found = self.v2[key]
        if isinstance(found, list):
            return [StoreHeader(run, self) for run in found]
        return StoreHeader(found, self)

    def __repr__(self) -> str:
        return repr(self())

    def _repr_html_(self) -> str:
        return self()._repr_html_()

    def get_documents(
        self,
        headers: Header | Iterable[Header],
        stream_name: StreamName = ALL,
        fields: Fields = None,
        fill: bool = False,
        handler_registry: None = None,
    ) -> Iterator[tuple[str, Document]]:
        for header in _listed(headers):
            if fill:
                check_fillable(header.v2)
            if fields is not None or handler_registry is not None:
                yield from super().get_documents(
                    header, stream_name, fields, False, handler_registry
                )
                continue
            source = header.v2.source()
            for name, doc in source.documents(None if stream_name is ALL else stream_name):
                yield name, self.prepare_hook(name, doc)

    def get_events(
        self,
        headers: Header | Iterable[Header],
        stream_name: StreamName = "primary",
        fields: Fields = None,
        fill: bool = False,
        handler_registry: None = None,
    ) -> Iterator[Document]:
        documents = self.get_documents(headers, stream_name, fields, fill, handler_registry)
        return (doc for name, doc in documents if name == "event")

    def get_table(
        self,
        headers: Header | Iterable[Header],
        stream_name: str = "primary",
        *args: object,
        **options: object,
    ) -> pd.DataFrame:
        tables = []
        for header in _listed(headers):
            stream = header.v2[stream_name].source
            tables.append(table := super().get_table(header, stream_name, *args, **options))
            if stream.has_gaps():  # databroker counts the rows, and calls that seq_num
                numbers = header.v2[stream_name].source.columns["seq_num"].read()
                table.index = pd.Index(numbers[: len(table)], name="seq_num")
        return pd.concat(tables) if tables else super().get_table([])

    def close(self) -> None:
        """Close the connection to a server. A folder holds nothing open."""
        self.v2.context.close()


def _listed(headers: Header | Iterable[Header]) -> Iterable[Header]:
    return [headers] if is_run(headers) else headers


class StoreHeader(Shown, Header):
    def documents(
        self, stream_name: StreamName = ALL, fields: Fields = None, fill: bool = False
    ) -> Iterator[tuple[str, Document]]:
        return self.db.get_documents(self, stream_name, fields, fill)

    def events(
        self, stream_name: StreamName = "primary", fields: Fields = None, fill: bool = False
    ) -> Iterator[Document]:
        return self.db.get_events(self, stream_name, fields, fill)


class StoreResults(Results):
    """The runs that a search finds, newest first."""

    def __init__(self, catalog: Catalog, broker: StoreBroker, wanted: Conditions) -> None:
        self._catalog, self._broker, self._wanted = catalog, broker, wanted

    def __iter__(self) -> Iterator[StoreHeader]:
        seen = set()  # a run that starts meanwhile pushes the others onto the next page
        for uid, run in self._catalog.sort(("start.time", -1)).items().page_size(300):
            if uid not in seen and self._wanted.accept(run.start, run.metadata.get("stop")):
                seen.add(uid)
                yield StoreHeader(run, self._broker)

    def __len__(self) -> int:
        return sum(1 for _ in self) if self._wanted.others else self._catalog.count()

    def __repr__(self) -> str:
        rows, caption = self._summary()
        return f"{text_table(rows, list(rows[0]))}\n{caption}" if rows else caption

    def _repr_html_(self) -> str:
        rows, caption = self._summary()
        return html_table((row.values() for row in rows), rows[0] if rows else (), caption)

    def _summary(self) -> tuple[list[Row], str]:
        rows = list(summaries(itertools.islice(self, _SHOWN_RUNS)))
        unchecked = sum(row.pop("unchecked", None) is not None for row in rows)
        count = len(self)
        caption = {0: "No runs", 1: "1 run"}.get(count, f"{count} runs")
        caption += f", of which these are the newest {len(rows)}" * (count > len(rows))
        return rows, caption + f"; {unchecked} not checked for damage" * bool(unchecked)
