-- The views of this lake, for DuckDB without flexclear. In this folder:  duckdb -init views.sql
-- From elsewhere, first:  SET VARIABLE lake = '/path/to/lake';
-- The results are those stored when this script runs. Run it again to see newer ones.
SET VARIABLE lake = coalesce(getvariable('lake'), '.');
-- Looks twice, since one look could fall in the middle of a compaction.
CREATE OR REPLACE TEMP MACRO look(pattern) AS (
    SELECT list(DISTINCT file) FROM glob([getvariable('lake') || pattern, getvariable('lake') || pattern]));
SET VARIABLE current_runs = look('/results/*/*/runs.parquet');
SET VARIABLE all_runs = list_concat(getvariable('current_runs'),
    look('/results/*/*/superseded/runs.parquet'));
CREATE OR REPLACE TEMP MACRO beside(files, name) AS
    [file[:-length('runs.parquet') - 1] || name FOR file IN files];

CREATE OR REPLACE TEMP VIEW runs AS SELECT "label", "start", "model", "method", "look_ahead", "status", "secure", "tso_cost", "dso_cost", "shed_mw", "objective", "lower_bound", "iterations", "seconds", "spilled_mw", "shed_for", "intervals", "degraded", "degraded_reason", "fallback", "late", "notes", "interval_minutes", "value_of_lost_load", "pricing", "currency", "cleared_at", "version"
FROM read_parquet(beside(getvariable('current_runs'), 'runs.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('current_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'runs.parquet';

CREATE OR REPLACE TEMP VIEW runs_history AS SELECT "label", "start", "model", "method", "look_ahead", "status", "secure", "tso_cost", "dso_cost", "shed_mw", "objective", "lower_bound", "iterations", "seconds", "spilled_mw", "shed_for", "intervals", "degraded", "degraded_reason", "fallback", "late", "notes", "interval_minutes", "value_of_lost_load", "pricing", "currency", "cleared_at", "version"
FROM read_parquet(beside(getvariable('all_runs'), 'runs.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('all_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start, version ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'runs.parquet';

CREATE OR REPLACE TEMP VIEW activations AS SELECT "label", "start", "bid_id", "provider", "network", "bus", "direction", "buyer", "mw", "price", "version"
FROM read_parquet(beside(getvariable('current_runs'), 'activations.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('current_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'activations.parquet';

CREATE OR REPLACE TEMP VIEW activations_history AS SELECT "label", "start", "bid_id", "provider", "network", "bus", "direction", "buyer", "mw", "price", "version"
FROM read_parquet(beside(getvariable('all_runs'), 'activations.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('all_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start, version ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'activations.parquet';

CREATE OR REPLACE TEMP VIEW dispatch AS SELECT "label", "start", "generator", "bus", "mw", "version"
FROM read_parquet(beside(getvariable('current_runs'), 'dispatch.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('current_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'dispatch.parquet';

CREATE OR REPLACE TEMP VIEW dispatch_history AS SELECT "label", "start", "generator", "bus", "mw", "version"
FROM read_parquet(beside(getvariable('all_runs'), 'dispatch.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('all_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start, version ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'dispatch.parquet';

CREATE OR REPLACE TEMP VIEW prices AS SELECT "label", "start", "network", "bus", "price", "energy", "congestion", "dso_price", "import_factor", "version"
FROM read_parquet(beside(getvariable('current_runs'), 'prices.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('current_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'prices.parquet';

CREATE OR REPLACE TEMP VIEW prices_history AS SELECT "label", "start", "network", "bus", "price", "energy", "congestion", "dso_price", "import_factor", "version"
FROM read_parquet(beside(getvariable('all_runs'), 'prices.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('all_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start, version ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'prices.parquet';

CREATE OR REPLACE TEMP VIEW activations_lookahead AS SELECT "label", "start", "bid_id", "provider", "network", "bus", "direction", "buyer", "mw", "price", "window_start", "scenario", "probability", "version"
FROM read_parquet(beside(getvariable('current_runs'), 'activations_lookahead.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('current_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.window_start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'activations_lookahead.parquet';

CREATE OR REPLACE TEMP VIEW activations_lookahead_history AS SELECT "label", "start", "bid_id", "provider", "network", "bus", "direction", "buyer", "mw", "price", "window_start", "scenario", "probability", "version"
FROM read_parquet(beside(getvariable('all_runs'), 'activations_lookahead.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('all_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start, version ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.window_start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'activations_lookahead.parquet';

CREATE OR REPLACE TEMP VIEW dispatch_lookahead AS SELECT "label", "start", "generator", "bus", "mw", "window_start", "scenario", "probability", "version"
FROM read_parquet(beside(getvariable('current_runs'), 'dispatch_lookahead.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('current_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.window_start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'dispatch_lookahead.parquet';

CREATE OR REPLACE TEMP VIEW dispatch_lookahead_history AS SELECT "label", "start", "generator", "bus", "mw", "window_start", "scenario", "probability", "version"
FROM read_parquet(beside(getvariable('all_runs'), 'dispatch_lookahead.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('all_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start, version ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.window_start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'dispatch_lookahead.parquet';

CREATE OR REPLACE TEMP VIEW prices_lookahead AS SELECT "label", "start", "network", "bus", "price", "energy", "congestion", "dso_price", "import_factor", "window_start", "scenario", "probability", "version"
FROM read_parquet(beside(getvariable('current_runs'), 'prices_lookahead.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('current_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.window_start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'prices_lookahead.parquet';

CREATE OR REPLACE TEMP VIEW prices_lookahead_history AS SELECT "label", "start", "network", "bus", "price", "energy", "congestion", "dso_price", "import_factor", "window_start", "scenario", "probability", "version"
FROM read_parquet(beside(getvariable('all_runs'), 'prices_lookahead.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('all_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start, version ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.window_start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'prices_lookahead.parquet';

CREATE OR REPLACE TEMP VIEW exchanges AS SELECT "label", "start", "feeder", "p_mw", "q_mvar", "scheduled_mw", "dso_cost", "dso_alone_cost", "version"
FROM read_parquet(beside(getvariable('current_runs'), 'exchanges.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('current_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'exchanges.parquet';

CREATE OR REPLACE TEMP VIEW exchanges_history AS SELECT "label", "start", "feeder", "p_mw", "q_mvar", "scheduled_mw", "dso_cost", "dso_alone_cost", "version"
FROM read_parquet(beside(getvariable('all_runs'), 'exchanges.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('all_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start, version ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'exchanges.parquet';

CREATE OR REPLACE TEMP VIEW voltages AS SELECT "label", "start", "network", "bus", "v_pu", "v_min_pu", "v_max_pu", "head", "node", "version"
FROM read_parquet(beside(getvariable('current_runs'), 'voltages.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('current_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'voltages.parquet';

CREATE OR REPLACE TEMP VIEW voltages_history AS SELECT "label", "start", "network", "bus", "v_pu", "v_min_pu", "v_max_pu", "head", "node", "version"
FROM read_parquet(beside(getvariable('all_runs'), 'voltages.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('all_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start, version ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'voltages.parquet';

CREATE OR REPLACE TEMP VIEW flows AS SELECT "label", "start", "network", "from_bus", "to_bus", "circuit", "p_mw", "loading", "q_mvar", "version"
FROM read_parquet(beside(getvariable('current_runs'), 'flows.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('current_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'flows.parquet';

CREATE OR REPLACE TEMP VIEW flows_history AS SELECT "label", "start", "network", "from_bus", "to_bus", "circuit", "p_mw", "loading", "q_mvar", "version"
FROM read_parquet(beside(getvariable('all_runs'), 'flows.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('all_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start, version ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'flows.parquet';

CREATE OR REPLACE TEMP VIEW voltages_before AS SELECT "label", "start", "network", "bus", "v_pu", "v_min_pu", "v_max_pu", "head", "node", "version"
FROM read_parquet(beside(getvariable('current_runs'), 'voltages_before.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('current_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'voltages_before.parquet';

CREATE OR REPLACE TEMP VIEW voltages_before_history AS SELECT "label", "start", "network", "bus", "v_pu", "v_min_pu", "v_max_pu", "head", "node", "version"
FROM read_parquet(beside(getvariable('all_runs'), 'voltages_before.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('all_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start, version ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'voltages_before.parquet';

CREATE OR REPLACE TEMP VIEW flows_before AS SELECT "label", "start", "network", "from_bus", "to_bus", "circuit", "p_mw", "loading", "q_mvar", "version"
FROM read_parquet(beside(getvariable('current_runs'), 'flows_before.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('current_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'flows_before.parquet';

CREATE OR REPLACE TEMP VIEW flows_before_history AS SELECT "label", "start", "network", "from_bus", "to_bus", "circuit", "p_mw", "loading", "q_mvar", "version"
FROM read_parquet(beside(getvariable('all_runs'), 'flows_before.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('all_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start, version ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'flows_before.parquet';

CREATE OR REPLACE TEMP VIEW violations AS SELECT "label", "start", "stage", "network", "element", "kind", "value", "limit", "version"
FROM read_parquet(beside(getvariable('current_runs'), 'violations.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('current_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'violations.parquet';

CREATE OR REPLACE TEMP VIEW violations_history AS SELECT "label", "start", "stage", "network", "element", "kind", "value", "limit", "version"
FROM read_parquet(beside(getvariable('all_runs'), 'violations.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('all_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start, version ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'violations.parquet';

CREATE OR REPLACE TEMP VIEW shedding AS SELECT "label", "start", "network", "bus", "kind", "mw", "version"
FROM read_parquet(beside(getvariable('current_runs'), 'shedding.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('current_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'shedding.parquet';

CREATE OR REPLACE TEMP VIEW shedding_history AS SELECT "label", "start", "network", "bus", "kind", "mw", "version"
FROM read_parquet(beside(getvariable('all_runs'), 'shedding.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('all_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start, version ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'shedding.parquet';

CREATE OR REPLACE TEMP VIEW settlement AS SELECT "label", "start", "payer", "payee", "item", "energy_mwh", "price", "amount", "payer_role", "payee_role", "network", "bus", "bid_id", "version"
FROM read_parquet(beside(getvariable('current_runs'), 'settlement.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('current_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'settlement.parquet';

CREATE OR REPLACE TEMP VIEW settlement_history AS SELECT "label", "start", "payer", "payee", "item", "energy_mwh", "price", "amount", "payer_role", "payee_role", "network", "bus", "bid_id", "version"
FROM read_parquet(beside(getvariable('all_runs'), 'settlement.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('all_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start, version ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'settlement.parquet';

CREATE OR REPLACE TEMP VIEW bid_outcomes AS SELECT "label", "start", "bid_id", "provider", "network", "bus", "direction", "kind", "price", "offered_mw", "quantity_mw", "trim_reason", "min_quantity_mw", "exclusive_group", "inclusive_group", "multipart_group", "tso_mw", "dso_mw", "dso_alone_mw", "direct_value", "tso_value", "dso_value", "held_by", "relieves", "opposed", "deliverable_mw", "deliverable_limit", "version"
FROM read_parquet(beside(getvariable('current_runs'), 'bid_outcomes.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('current_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'bid_outcomes.parquet';

CREATE OR REPLACE TEMP VIEW bid_outcomes_history AS SELECT "label", "start", "bid_id", "provider", "network", "bus", "direction", "kind", "price", "offered_mw", "quantity_mw", "trim_reason", "min_quantity_mw", "exclusive_group", "inclusive_group", "multipart_group", "tso_mw", "dso_mw", "dso_alone_mw", "direct_value", "tso_value", "dso_value", "held_by", "relieves", "opposed", "deliverable_mw", "deliverable_limit", "version"
FROM read_parquet(beside(getvariable('all_runs'), 'bid_outcomes.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('all_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start, version ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'bid_outcomes.parquet';

CREATE OR REPLACE TEMP VIEW window_rejections AS SELECT "label", "start", "bid_id", "provider", "network", "bus", "direction", "kind", "quantity_mw", "price", "reason", "file", "row", "version"
FROM read_parquet(beside(getvariable('current_runs'), 'window_rejections.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('current_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'window_rejections.parquet';

CREATE OR REPLACE TEMP VIEW window_rejections_history AS SELECT "label", "start", "bid_id", "provider", "network", "bus", "direction", "kind", "quantity_mw", "price", "reason", "file", "row", "version"
FROM read_parquet(beside(getvariable('all_runs'), 'window_rejections.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('all_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start, version ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'window_rejections.parquet';

CREATE OR REPLACE TEMP VIEW rounds AS SELECT "label", "start", "ac_round", "round", "lower_bound", "upper_bound", "seconds", "version"
FROM read_parquet(beside(getvariable('current_runs'), 'rounds.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('current_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'rounds.parquet';

CREATE OR REPLACE TEMP VIEW rounds_history AS SELECT "label", "start", "ac_round", "round", "lower_bound", "upper_bound", "seconds", "version"
FROM read_parquet(beside(getvariable('all_runs'), 'rounds.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('all_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start, version ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'rounds.parquet';

CREATE OR REPLACE TEMP VIEW anticipation AS SELECT "label", "start", "feeder", "direction", "method", "share", "naive_share", "offered_mw", "offer_price", "net_load_mw", "generation_mw", "hour", "bought_mw", "version"
FROM read_parquet(beside(getvariable('current_runs'), 'anticipation.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('current_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'anticipation.parquet';

CREATE OR REPLACE TEMP VIEW anticipation_history AS SELECT "label", "start", "feeder", "direction", "method", "share", "naive_share", "offered_mw", "offer_price", "net_load_mw", "generation_mw", "hour", "bought_mw", "version"
FROM read_parquet(beside(getvariable('all_runs'), 'anticipation.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('all_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start, version ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'anticipation.parquet';

CREATE OR REPLACE TEMP VIEW corrections AS SELECT "label", "start", "network", "bus", "kind", "forecast_mw", "corrected_mw", "version"
FROM read_parquet(beside(getvariable('current_runs'), 'corrections.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('current_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'corrections.parquet';

CREATE OR REPLACE TEMP VIEW corrections_history AS SELECT "label", "start", "network", "bus", "kind", "forecast_mw", "corrected_mw", "version"
FROM read_parquet(beside(getvariable('all_runs'), 'corrections.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('all_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start, version ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'corrections.parquet';

CREATE OR REPLACE TEMP VIEW provenance AS SELECT "label", "start", "flexclear_version", "settings", "inputs", "hold_forecasts", "fingerprint", "version"
FROM read_parquet(beside(getvariable('current_runs'), 'provenance.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('current_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'provenance.parquet';

CREATE OR REPLACE TEMP VIEW provenance_history AS SELECT "label", "start", "flexclear_version", "settings", "inputs", "hold_forecasts", "fingerprint", "version"
FROM read_parquet(beside(getvariable('all_runs'), 'provenance.parquet'), hive_partitioning = false, filename = true) stored SEMI JOIN (
    SELECT label, start, version, filename FROM read_parquet(getvariable('all_runs'), hive_partitioning = false, filename = true)
    QUALIFY row_number() OVER (PARTITION BY label, start, version ORDER BY version DESC, filename) = 1
) shown ON stored.label = shown.label AND stored.start = shown.start AND stored.version = shown.version
    AND stored.filename = shown.filename[:-length('runs.parquet') - 1] || 'provenance.parquet';

CREATE OR REPLACE TEMP VIEW forecasts AS SELECT greatest(p.start, f.holds_from) AS "start", p."network", p."bus", p."kind", p."p_mw", p."q_mvar", least(p."end", f.holds_to) AS "end", p."issued_at", p."scenario", p."probability", p."file", p."row", f.arrived_at FROM read_parquet(getvariable('lake') || '/inputs/forecasts/*.parquet', hive_partitioning = false) p JOIN read_parquet(getvariable('lake') || '/inputs/files.parquet', hive_partitioning = false) f ON p.part = f.part WHERE coalesce(p."end" > f.holds_from, true) AND coalesce(p.start < f.holds_to, true) AND f.retired IS NULL AND p.reason IS NULL;

CREATE OR REPLACE TEMP VIEW forecasts_history AS SELECT greatest(p.start, f.holds_from) AS "start", p."network", p."bus", p."kind", p."p_mw", p."q_mvar", least(p."end", f.holds_to) AS "end", p."issued_at", p."scenario", p."probability", p."file", p."row", f.arrived_at, f.replaced_at, p.reason FROM read_parquet(getvariable('lake') || '/inputs/forecasts/*.parquet', hive_partitioning = false) p JOIN read_parquet(getvariable('lake') || '/inputs/files.parquet', hive_partitioning = false) f ON p.part = f.part WHERE coalesce(p."end" > f.holds_from, true) AND coalesce(p.start < f.holds_to, true) AND true;

CREATE OR REPLACE TEMP VIEW actuals AS SELECT greatest(p.start, f.holds_from) AS "start", p."network", p."bus", p."kind", p."p_mw", p."q_mvar", least(p."end", f.holds_to) AS "end", p."issued_at", p."scenario", p."probability", p."file", p."row", f.arrived_at FROM read_parquet(getvariable('lake') || '/inputs/actuals/*.parquet', hive_partitioning = false) p JOIN read_parquet(getvariable('lake') || '/inputs/files.parquet', hive_partitioning = false) f ON p.part = f.part WHERE coalesce(p."end" > f.holds_from, true) AND coalesce(p.start < f.holds_to, true) AND f.retired IS NULL AND p.reason IS NULL;

CREATE OR REPLACE TEMP VIEW actuals_history AS SELECT greatest(p.start, f.holds_from) AS "start", p."network", p."bus", p."kind", p."p_mw", p."q_mvar", least(p."end", f.holds_to) AS "end", p."issued_at", p."scenario", p."probability", p."file", p."row", f.arrived_at, f.replaced_at, p.reason FROM read_parquet(getvariable('lake') || '/inputs/actuals/*.parquet', hive_partitioning = false) p JOIN read_parquet(getvariable('lake') || '/inputs/files.parquet', hive_partitioning = false) f ON p.part = f.part WHERE coalesce(p."end" > f.holds_from, true) AND coalesce(p.start < f.holds_to, true) AND true;

CREATE OR REPLACE TEMP VIEW bids AS SELECT bids.*, found.deliverable_mw, found.deliverable_limit FROM (SELECT b.* FROM (SELECT p."bid_id", greatest(p.start, f.holds_from) AS "start", p."provider", p."network", p."bus", p."kind", p."direction", p."quantity_mw", p."price", least(p."end", f.holds_to) AS "end", p."issued_at", p."min_quantity_mw", p."divisible", p."exclusive_group", p."inclusive_group", p."multipart_group", p."resource", p."available_if_activated", p."available_if_not_activated", p."unavailable_if_activated", p."unavailable_if_not_activated", p."file", p."row", f.arrived_at FROM read_parquet(getvariable('lake') || '/inputs/bids/*.parquet', hive_partitioning = false) p JOIN read_parquet(getvariable('lake') || '/inputs/files.parquet', hive_partitioning = false) f ON p.part = f.part WHERE coalesce(p."end" > f.holds_from, true) AND coalesce(p.start < f.holds_to, true) AND f.retired IS NULL AND p.reason IS NULL) b ANTI JOIN (SELECT p."bid_id", greatest(p.start, f.holds_from) AS "start", p."provider", p."network", p."bus", p."kind", p."direction", p."quantity_mw", p."price", least(p."end", f.holds_to) AS "end", p."issued_at", p."min_quantity_mw", p."divisible", p."exclusive_group", p."inclusive_group", p."multipart_group", p."resource", p."available_if_activated", p."available_if_not_activated", p."unavailable_if_activated", p."unavailable_if_not_activated", p."file", p."row", f.arrived_at, p.reason FROM read_parquet(getvariable('lake') || '/inputs/conflicts/*.parquet', hive_partitioning = false) p JOIN read_parquet(getvariable('lake') || '/inputs/files.parquet', hive_partitioning = false) f ON p.part = f.part WHERE coalesce(p."end" > f.holds_from, true) AND coalesce(p.start < f.holds_to, true) AND f.retired IS NULL) c ON b."file" = c."file" AND b."provider" = c."provider" AND b."bid_id" = c."bid_id" AND b."start" = c."start" AND b."end" = c."end" AND b.issued_at IS NOT DISTINCT FROM c.issued_at) bids LEFT JOIN (
    SELECT start, provider, bid_id, deliverable_mw, deliverable_limit FROM (FROM bid_outcomes)
    QUALIFY row_number() OVER (PARTITION BY start, provider, bid_id ORDER BY label <> 'live', label) = 1
) found USING (start, provider, bid_id);

CREATE OR REPLACE TEMP VIEW bids_history AS SELECT p."bid_id", greatest(p.start, f.holds_from) AS "start", p."provider", p."network", p."bus", p."kind", p."direction", p."quantity_mw", p."price", least(p."end", f.holds_to) AS "end", p."issued_at", p."min_quantity_mw", p."divisible", p."exclusive_group", p."inclusive_group", p."multipart_group", p."resource", p."available_if_activated", p."available_if_not_activated", p."unavailable_if_activated", p."unavailable_if_not_activated", p."file", p."row", f.arrived_at, f.replaced_at, p.reason FROM read_parquet(getvariable('lake') || '/inputs/bids/*.parquet', hive_partitioning = false) p JOIN read_parquet(getvariable('lake') || '/inputs/files.parquet', hive_partitioning = false) f ON p.part = f.part WHERE coalesce(p."end" > f.holds_from, true) AND coalesce(p.start < f.holds_to, true) AND true;

CREATE OR REPLACE TEMP VIEW generators AS SELECT p."generator", p."bus", p."p_min_mw", p."p_max_mw", p."price", p."ramp_up_mw_per_h", p."ramp_down_mw_per_h", p."initial_mw", greatest(p.start, f.holds_from) AS "start", least(p."end", f.holds_to) AS "end", p."issued_at", p."file", p."row", f.arrived_at FROM read_parquet(getvariable('lake') || '/inputs/generators/*.parquet', hive_partitioning = false) p JOIN read_parquet(getvariable('lake') || '/inputs/files.parquet', hive_partitioning = false) f ON p.part = f.part WHERE coalesce(p."end" > f.holds_from, true) AND coalesce(p.start < f.holds_to, true) AND f.retired IS NULL AND p.reason IS NULL;

CREATE OR REPLACE TEMP VIEW generators_history AS SELECT p."generator", p."bus", p."p_min_mw", p."p_max_mw", p."price", p."ramp_up_mw_per_h", p."ramp_down_mw_per_h", p."initial_mw", greatest(p.start, f.holds_from) AS "start", least(p."end", f.holds_to) AS "end", p."issued_at", p."file", p."row", f.arrived_at, f.replaced_at, p.reason FROM read_parquet(getvariable('lake') || '/inputs/generators/*.parquet', hive_partitioning = false) p JOIN read_parquet(getvariable('lake') || '/inputs/files.parquet', hive_partitioning = false) f ON p.part = f.part WHERE coalesce(p."end" > f.holds_from, true) AND coalesce(p.start < f.holds_to, true) AND true;

CREATE OR REPLACE TEMP VIEW branches AS SELECT p."network", p."from_bus", p."to_bus", p."circuit", p."rating_mva", p."in_service", greatest(p.start, f.holds_from) AS "start", least(p."end", f.holds_to) AS "end", p."issued_at", p."file", p."row", f.arrived_at FROM read_parquet(getvariable('lake') || '/inputs/branches/*.parquet', hive_partitioning = false) p JOIN read_parquet(getvariable('lake') || '/inputs/files.parquet', hive_partitioning = false) f ON p.part = f.part WHERE coalesce(p."end" > f.holds_from, true) AND coalesce(p.start < f.holds_to, true) AND f.retired IS NULL AND p.reason IS NULL;

CREATE OR REPLACE TEMP VIEW branches_history AS SELECT p."network", p."from_bus", p."to_bus", p."circuit", p."rating_mva", p."in_service", greatest(p.start, f.holds_from) AS "start", least(p."end", f.holds_to) AS "end", p."issued_at", p."file", p."row", f.arrived_at, f.replaced_at, p.reason FROM read_parquet(getvariable('lake') || '/inputs/branches/*.parquet', hive_partitioning = false) p JOIN read_parquet(getvariable('lake') || '/inputs/files.parquet', hive_partitioning = false) f ON p.part = f.part WHERE coalesce(p."end" > f.holds_from, true) AND coalesce(p.start < f.holds_to, true) AND true;

CREATE OR REPLACE TEMP VIEW rejected_bids AS SELECT * FROM (SELECT p."bid_id", greatest(p.start, f.holds_from) AS "start", p."provider", p."network", p."bus", p."kind", p."direction", p."quantity_mw", p."price", least(p."end", f.holds_to) AS "end", p."issued_at", p."min_quantity_mw", p."divisible", p."exclusive_group", p."inclusive_group", p."multipart_group", p."resource", p."available_if_activated", p."available_if_not_activated", p."unavailable_if_activated", p."unavailable_if_not_activated", p."file", p."row", f.arrived_at, p.reason FROM read_parquet(getvariable('lake') || '/inputs/bids/*.parquet', hive_partitioning = false) p JOIN read_parquet(getvariable('lake') || '/inputs/files.parquet', hive_partitioning = false) f ON p.part = f.part WHERE coalesce(p."end" > f.holds_from, true) AND coalesce(p.start < f.holds_to, true) AND f.retired IS NULL AND p.reason IS NOT NULL UNION ALL SELECT p."bid_id", greatest(p.start, f.holds_from) AS "start", p."provider", p."network", p."bus", p."kind", p."direction", p."quantity_mw", p."price", least(p."end", f.holds_to) AS "end", p."issued_at", p."min_quantity_mw", p."divisible", p."exclusive_group", p."inclusive_group", p."multipart_group", p."resource", p."available_if_activated", p."available_if_not_activated", p."unavailable_if_activated", p."unavailable_if_not_activated", p."file", p."row", f.arrived_at, p.reason FROM read_parquet(getvariable('lake') || '/inputs/conflicts/*.parquet', hive_partitioning = false) p JOIN read_parquet(getvariable('lake') || '/inputs/files.parquet', hive_partitioning = false) f ON p.part = f.part WHERE coalesce(p."end" > f.holds_from, true) AND coalesce(p.start < f.holds_to, true) AND f.retired IS NULL) UNION ALL BY NAME
SELECT DISTINCT * EXCLUDE (label, version) FROM (FROM window_rejections);

CREATE OR REPLACE TEMP VIEW grid_buses AS SELECT f.source AS network, p."bus", p."in_service", p."reference", p."star_point", p."base_kv", p."base_mva", p."v_pu", p."v_min_pu", p."v_max_pu", p."shunt_mw", p."shunt_mvar", p."element", p."row", f.file FROM read_parquet(getvariable('lake') || '/inputs/grid_buses/*.parquet', hive_partitioning = false) p JOIN read_parquet(getvariable('lake') || '/inputs/files.parquet', hive_partitioning = false) f ON p.part = f.part WHERE f.retired IS NULL;

CREATE OR REPLACE TEMP VIEW grid_branches AS SELECT f.source AS network, p."from_bus", p."to_bus", p."circuit", p."kind", p."in_service", p."from_closed", p."to_closed", p."r_pu", p."x_pu", p."g_from_pu", p."b_from_pu", p."g_to_pu", p."b_to_pu", p."tap", p."shift_degree", p."rating_from_mva", p."rating_to_mva", p."rated_by_current", p."element", p."row", f.file FROM read_parquet(getvariable('lake') || '/inputs/grid_branches/*.parquet', hive_partitioning = false) p JOIN read_parquet(getvariable('lake') || '/inputs/files.parquet', hive_partitioning = false) f ON p.part = f.part WHERE f.retired IS NULL;

CREATE OR REPLACE TEMP VIEW grid_generators AS SELECT f.source AS network, p."generator", p."bus", p."kind", p."in_service", p."p_mw", p."q_mvar", p."p_min_mw", p."p_max_mw", p."q_min_mvar", p."q_max_mvar", p."v_set_pu", p."no_load_cost", p."element", p."row", f.file FROM read_parquet(getvariable('lake') || '/inputs/grid_generators/*.parquet', hive_partitioning = false) p JOIN read_parquet(getvariable('lake') || '/inputs/files.parquet', hive_partitioning = false) f ON p.part = f.part WHERE f.retired IS NULL;

CREATE OR REPLACE TEMP VIEW grid_costs AS SELECT f.source AS network, p."generator", p."from_mw", p."price", p."element", p."row", f.file FROM read_parquet(getvariable('lake') || '/inputs/grid_costs/*.parquet', hive_partitioning = false) p JOIN read_parquet(getvariable('lake') || '/inputs/files.parquet', hive_partitioning = false) f ON p.part = f.part WHERE f.retired IS NULL;

CREATE OR REPLACE TEMP VIEW grid_injections AS SELECT f.source AS network, p."bus", p."kind", p."p_mw", p."q_mvar", p."nominal_mw", p."element", p."row", f.file FROM read_parquet(getvariable('lake') || '/inputs/grid_injections/*.parquet', hive_partitioning = false) p JOIN read_parquet(getvariable('lake') || '/inputs/files.parquet', hive_partitioning = false) f ON p.part = f.part WHERE f.retired IS NULL;

CREATE OR REPLACE TEMP VIEW input_files AS SELECT * FROM read_parquet(getvariable('lake') || '/inputs/files.parquet', hive_partitioning = false);

CREATE OR REPLACE TEMP VIEW actual_checks AS SELECT label, start, unnest(actual_checks, max_depth := 2) FROM read_parquet(getvariable('lake') || '/checks/*/*.parquet', hive_partitioning = false)
SEMI JOIN (FROM runs) cleared USING (label, start, version);

CREATE OR REPLACE TEMP VIEW actual_violations AS SELECT label, start, unnest(actual_violations, max_depth := 2) FROM read_parquet(getvariable('lake') || '/checks/*/*.parquet', hive_partitioning = false)
SEMI JOIN (FROM runs) cleared USING (label, start, version);

CREATE OR REPLACE TEMP VIEW predictions AS SELECT *, predicted_mw - actual_mw AS error_mw, naive_mw - actual_mw AS naive_error_mw FROM (
    SELECT label, start, unnest(predictions, max_depth := 2) FROM read_parquet(getvariable('lake') || '/checks/*/*.parquet', hive_partitioning = false)
SEMI JOIN (FROM runs) cleared USING (label, start, version)
    UNION ALL SELECT label, start, feeder, NULL, 'dso_' || direction, method,
        share * offered_mw, naive_share * offered_mw, bought_mw
    FROM (FROM anticipation) WHERE offered_mw > 0 OR bought_mw > 0);
