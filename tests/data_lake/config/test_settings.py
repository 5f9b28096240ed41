import pytest

from flexclear.data_lake.config.settings import Settings, load_settings
from flexclear.data_lake.errors import InputError

TOML = """name = "Süd"
look_ahead = 6
[transmission]
grid = "grids/t.m"
[[feeder]]
name = "town"
grid = "town.m"
pcc_bus = 2
head_voltage_pu = 1
anticipated_share = { turn_down = 0.4 }
[sources]
bids = ["bids/*.csv", { path = "more.xml", network = "town", resources = { R1 = 3 } }]
"""


def load(folder, text, encoding="utf-8"):
    (folder / "market.toml").write_bytes(text.encode(encoding))
    return load_settings(folder)


def faults(folder, text):
    with pytest.raises(InputError) as error:
        load(folder, text)
    return str(error.value)


def test_defaults_and_a_round_trip(tmp_path):
    settings = load(tmp_path, TOML)
    assert (settings.interval_minutes, settings.gate_closure_minutes, settings.max_hold_minutes) == (15, 15, 60)
    assert (settings.deadline_seconds, settings.value_of_lost_load, settings.model) == (300, 10_000, "embedded")
    assert settings.feeders[0].head_voltage_pu == 1.0
    assert [spec.path for spec in settings.sources.bids] == ["bids/*.csv", "more.xml"]
    assert Settings.model_validate_json(settings.model_dump_json()) == settings
    assert load(tmp_path, "gate_closure_minutes = 0\ninterval_minutes = 5\n" + TOML).deadline_seconds == 100


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_as_windows_editors_save_it(tmp_path, encoding, ending):
    assert load(tmp_path, TOML.replace("\n", ending), encoding) == load(tmp_path, TOML)


@pytest.mark.parametrize("written", [r'"bids\new\today.csv"', r'"bids\\new\\today.csv"', r"'bids\new\today.csv'"])
def test_a_backslash_in_a_path_is_no_escape(tmp_path, written):
    settings = load(tmp_path, f"{TOML}forecasts = {written}\ngenerators = [\n  {written}, # a comment\n  {written}]")
    assert {spec.path for spec in (*settings.sources.forecasts, *settings.sources.generators)} == {
        r"bids\new\today.csv"
    }


def test_every_fault_comes_at_once(tmp_path):
    text = TOML.replace("look_ahead = 6", 'lookahead = 6\ntimezone = "Berlin"\ninterval_minutes = 7\nscenarios = true')
    text = text.replace("pcc_bus = 2", "pcc = 2\nvoltage_limits_pu = [1.05, 0.95]").replace("turn_down", "turndown")
    text = (
        text.replace("network =", "netwrok =") + 'model = "common"\n[[feeder]]\nname = "Town"\ngrid = "a"\npcc_bus = 1'
    )
    message = faults(tmp_path, text)
    for expected in (
        'unknown key "lookahead". Did you mean "look_ahead"?',
        'Did you mean "Europe/Berlin"?',
        "interval_minutes: 7 must divide an hour",
        "scenarios: it should be a valid integer",
        'unknown key "pcc" in feeder[1]. Did you mean "pcc_bus"?',
        "feeder[1].pcc_bus is missing",
        "the minimum 1.05 must be below the maximum 0.95",
        'Did you mean "turn_down"?',
        'in sources.bids[2]. Did you mean "network"?',
        '"model" in sources. It belongs at the top',
        'two feeders are named "Town"',
    ):
        assert expected in message
    assert len(message.splitlines()) == 11


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("currency = “EUR”", "row 1: this is not valid TOML"),
        ("currency = “EUR”", "curly quotes"),
        ("value_of_lost_load = 3000,5", "decimal point"),
        ("value_of_lost_load = nan", "finite"),
        ("model = embedded", 'in "quotes"'),
        ("correct_forecasts = true", "add actuals"),
        ("x = " + "[" * 5000, "nested too deeply"),
    ],
)
def test_a_slip_is_named_with_its_remedy(tmp_path, line, expected):
    assert expected in faults(tmp_path, f"{line}\n{TOML}")


def test_look_ahead_has_a_limit(tmp_path):
    assert "672" in faults(tmp_path, TOML.replace("= 6", "= 1000000"))


@pytest.mark.parametrize("url", ["https://a:hunter22@example.org/f", "https://example.org/f?securityToken=hunter22"])
def test_a_secret_in_a_url_is_refused_and_not_repeated(tmp_path, url):
    message = faults(tmp_path, f'{TOML}forecasts = "{url}"')
    assert "token_env" in message
    assert "hunter22" not in message


def test_a_folder_without_settings(tmp_path):
    (tmp_path / "market.toml.txt").write_text(TOML)
    with pytest.raises(InputError, match=r"Rename market\.toml\.txt"):
        load_settings(tmp_path)


def provider(name, folder, more=""):
    return f'\n[[provider]]\nname = "{name}"\nfolder = "{folder}"\n{more}\n'


def test_a_market_of_feeders_alone_with_a_provider(tmp_path):
    text = 'shortfall_penalty = 11\n[[feeder]]\nname = "town"\ngrid = "town.m"'
    settings = load(tmp_path, text + provider("Mill", r"providers\new", 'network = "town"\neic = "7080003195234"'))
    assert list(settings.networks) == ["town"]
    source = settings.providers[0].source
    assert (source.path, source.provider, source.network) == ("providers/new/in", "Mill", "town")
    assert Settings.model_validate_json(settings.model_dump_json()) == settings
    assert "has no grid" in faults(tmp_path, 'name = "empty"')


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (provider("A", "p/a") + provider("B", "p/b/../a/"), "overlap"),
        (provider("A", "p") + provider("B", "p/b"), "overlap"),
        (provider("A", "p/a") + provider("B", "link"), "overlap"),
        (provider("A", "p/a") + provider("a", "p/b"), 'two providers are named "a"'),
        (provider("A", "."), "the market's own files"),
        (provider("A", ".."), "the market's own files"),
        (provider("A", "lake/a"), "overlaps the lake"),
        (provider("A", "grids"), '"grids/t.m" reaches into'),
        (provider("A", "bids"), '"bids/*.csv" reaches into'),
        ('meters = "**/*.csv"' + provider("A", "p/a"), '"**/*.csv" reaches into'),
        ('meters = "p/*/in/*"' + provider("A", "p/a"), "reaches into"),
        (provider("A", "p/a", 'url = "https://example.org/?token=hunter22"'), "token_env"),
        (provider("A", "p/a", 'eic = "Mill"'), "an EIC code"),
        (provider("A", "p/a", 'formt = "csv"'), 'Did you mean "format"?'),
    ],
)
def test_a_providers_folder_is_its_own(tmp_path, text, expected):
    (tmp_path / "link").symlink_to("p/a")
    assert expected in faults(tmp_path, TOML + text)


def test_a_providers_folder_may_lie_beside_the_operators_files(tmp_path):
    assert len(load(tmp_path, TOML + provider("A", "bids/a") + provider("B", "bids/ab")).providers) == 2


@pytest.mark.parametrize("control", [r"\u001b[2J", r"\u0000", r"\n", r"\u009b", r"\u202e"])
@pytest.mark.parametrize("name", ['"Süd', 'name = "town', 'network = "town', '"Mill', '"EUR'])
def test_a_control_character_in_a_name_is_refused(tmp_path, control, name):
    text = 'currency = "EUR"\n' + TOML + provider("Mill", "mill")
    message = faults(tmp_path, text.replace(name, name + control))
    assert "holds the control character U+" in message
    assert message.isprintable()
