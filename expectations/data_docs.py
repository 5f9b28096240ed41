"""Great Expectations' Data Docs of what a Validator kept.

The library prints users' values into its pages as markup, and has no public way to amend a result before it is
rendered. So this module, and no other, uses its stores; pyproject.toml pins the minor version for it.
"""

import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import quote

from flexclear.data_lake.errors import InputError
from flexclear.expectations.engine import Validation, Validator, new_context
from flexclear.expectations.library import great_expectations

_NAME_BYTES = 100  # of a suite's name, which is also a folder's


def write_data_docs(validator: Validator, path: Path) -> Path:
    """Into a folder; or, given a page's name, into a folder beside that page. Returns the page to open."""
    is_page = path.suffix.lower() in (".html", ".htm")
    site = path.with_name(f"{path.stem}_files") if is_page else path
    try:
        # Built aside, because the builder deletes what it does not know from its folder.
        with tempfile.TemporaryDirectory() as built:
            _build_site(validator.validations, built)
            shutil.copytree(built, site, dirs_exist_ok=True, copy_function=shutil.copyfile)
        if is_page:
            index = (site / "index.html").read_text(encoding="utf-8")
            base = f'<head><base href="{escape(quote(site.name))}/">'
            path.write_text(index.replace("<head>", base, 1), encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write the Data Docs to {path}: {error.strerror or error}.") from None
    return path if is_page else site / "index.html"


def _build_site(validations: Sequence[Validation], folder: str) -> None:
    gx = great_expectations()
    from great_expectations.core.expectation_validation_result import expectationSuiteValidationResultSchema
    from great_expectations.data_context.types import resource_identifiers as keys

    run = gx.RunIdentifier(run_name="check")
    with new_context() as context:
        for name, validation in zip(_suite_names(validations), validations, strict=True):
            document = _as_text(_document(validation, name, run))
            expectations = [result["expectation_config"] for result in document["results"]]
            context.suites.add(gx.ExpectationSuite(name, [{**config, "id": None} for config in expectations]))
            key = keys.ValidationResultIdentifier(keys.ExpectationSuiteIdentifier(name), run, "rows")
            context.validation_results_store.set(key, expectationSuiteValidationResultSchema.load(document))
        site = {
            "class_name": "SiteBuilder",
            "show_how_to_buttons": False,
            "store_backend": {"class_name": "TupleFilesystemStoreBackend", "base_directory": folder},
            "site_index_builder": {"class_name": "DefaultSiteIndexBuilder"},
        }
        context.add_data_docs_site("check", site)
        context.build_data_docs()


def _suite_names(validations: Sequence[Validation]) -> Iterator[str]:
    """They go into paths, links and scripts, so they keep only letters, digits, spaces and hyphens, and all differ."""
    taken: set[str] = set()
    for validation in validations:
        name = stem = re.sub(r"[^\w -]", "_", validation.name).encode()[:_NAME_BYTES].decode(errors="ignore").strip()
        number = 1
        while name.casefold() in taken:
            number += 1
            name = f"{stem} {number}"
        taken.add(name.casefold())
        yield name


def _document(validation: Validation, name: str, run: Any) -> dict[str, Any]:
    document: dict[str, Any] = validation.outcome.to_json_dict()
    document["suite_name"] = name
    document["meta"] |= {"run_id": run.to_json_dict(), "batch_parameters": None}
    document["meta"]["batch_spec"] = {"data_asset_name": "market"}
    for result in document["results"]:
        found = result["result"]
        for long_list in ("unexpected_list", "unexpected_index_list", "partial_unexpected_index_list"):
            found.pop(long_list, None)
        sentences = validation.sentences.get(result["expectation_config"]["meta"].get("rule"))
        if sentences is not None:
            found["element_count"] -= found["missing_count"]  # the empty rows are other expectations'
            found["partial_unexpected_counts"] = [{"value": sentence, "count": 1} for sentence in sentences]
            if more := found["unexpected_count"] - len(sentences):
                found["partial_unexpected_counts"].append({"value": f"… and {more:,} more.", "count": more})
    return document


def _as_text(value: Any) -> Any:
    """Escapes the characters of HTML, and the $ of the pages' templates."""
    if isinstance(value, str):
        return escape(value).replace("$", "&#36;")
    if isinstance(value, dict):
        return {key: _as_text(item) for key, item in value.items()}
    return [_as_text(item) for item in value] if isinstance(value, list) else value
