/*
 * counters.c
 *	  The counts behind quotsel.activity, and the words for each outcome.
 */
#include "postgres.h"

#include "funcapi.h"
#include "port/atomics.h"
#include "storage/shmem.h"
#include "utils/builtins.h"
#include "utils/tuplestore.h"

#include "base/base.h"

PG_FUNCTION_INFO_V1(qs_activity);
PG_FUNCTION_INFO_V1(qs_reset_activity);

static const struct
{
	const char *kind;			/* NULL if it is too common to count */
	const char *name;
	const char *description;
}			events[QS_NUM_EVENTS] =
{
	[QS_CORRECTED] = {"correction", "scans", "scans whose estimate was replaced"},
	[QS_JOIN_CORRECTED] = {"correction", "joins", "joins whose estimate was replaced"},
	[QS_GROUPS_CORRECTED] = {"correction", "groups", "groupings whose estimate was replaced"},
	[QS_STARTUP_MOVED] = {"correction", "startup_costs", "scans whose first rows were found to come late"},
	[QS_CUSTOM_KEPT] = {"correction", "custom_plans", "generic plans that were set aside"},
	[QS_SWITCHED_OFF] = {NULL, NULL, "quotsel.enabled or quotsel.joins is off"},
	[QS_NOT_ENABLED] = {NULL, NULL, "the table is not enabled"},
	[QS_NO_PREDICATES] = {"fallback", "no_predicates", "there is no predicate"},
	[QS_NOTHING_TO_ADD] = {"fallback", "nothing_to_add", "no fact adds to what PostgreSQL knows"},
	[QS_UNIQUE_KEY] = {NULL, NULL, "a unique key decides the scan"},
	[QS_FEW_ROWS] = {"fallback", "few_rows", "under a LIMIT, an index leaves too few rows for an estimate to matter"},
	[QS_TOO_CHEAP] = {NULL, NULL, "the guard leaves this call to PostgreSQL: it is too cheap to gain what its estimates would cost"},
	[QS_UNSUPPORTED] = {"fallback", "unsupported",
	"TABLESAMPLE, CURRENT OF and foreign tables are not corrected"},
	[QS_PROVED_EMPTY] = {"fallback", "proved_empty", "PostgreSQL proved that no row matches"},
	[QS_NOT_PERMITTED] = {"fallback", "not_permitted", "the user may not read every row"},
	[QS_OUT_OF_TIME] = {"fallback", "out_of_time", "quotsel.max_planning_time was used up"},
	[QS_FAILED] = {"fallback", "error", "the estimator raised an error"},
	[QS_PREDICATE_FAILED] = {"fallback", "predicate_error",
	"a predicate raised an error on a sampled value, and was estimated without the sample"},
	[QS_PREDICATE_COSTLY] = {"fallback", "predicate_cost",
	"a predicate would cost more to test on the sample than that could save"},
	[QS_PREDICATE_UNSAFE] = {"fallback", "predicate_unsafe",
	"a predicate calls a function that is not immutable, or that cannot be interrupted"},
	[QS_PREDICATE_UNREACHED] = {"fallback", "predicate_unreached",
	"a predicate calls a function that is run only on the rows that the query gives it, and the sample has none"},
	[QS_SYNOPSIS_UNUSABLE] = {"fallback", "synopsis_unusable",
	"the synopsis is damaged or of an unknown version"},
	[QS_CACHE_HIT] = {"work", "cache_hits", "estimates that were remembered"},
	[QS_PYTHON_CALL] = {"work", "python_calls", "estimates that Python computed"},
	[QS_RECENT_SAMPLE] = {"work", "recent_samples", "samples of the rows newer than a synopsis"},
	[QS_BACKGROUND_MICROSECONDS] = {"work", "background_microseconds", "CPU time of the workers"},
	[QS_MICROSECONDS] = {"work", "microseconds", "time spent on estimates"},
	[QS_FEEDBACK_QUEUED] = {"feedback", "queued", "statements whose counts were queued"},
	[QS_FEEDBACK_DROPPED] = {"feedback", "dropped", "statements that found the queue busy or full"},
};

static pg_atomic_uint64 *shared_counts = NULL;

static void
initialize(pg_atomic_uint64 *counts)
{
	for (int i = 0; i < QS_NUM_EVENTS; i++)
		pg_atomic_init_u64(&counts[i], 0);
}

/* Return the server's counts, or this connection's if the library was not preloaded. */
static pg_atomic_uint64 *
get_counts(void)
{
	static pg_atomic_uint64 local_counts[QS_NUM_EVENTS];

	if (shared_counts == NULL)
	{
		initialize(local_counts);
		shared_counts = local_counts;
	}
	return shared_counts;
}

Size
qs_counters_size(void)
{
	return QS_NUM_EVENTS * sizeof(pg_atomic_uint64);
}

void
qs_counters_attach(void)
{
	bool		found;

	shared_counts = ShmemInitStruct("pg_quotsel counters", qs_counters_size(), &found);
	if (!found)
		initialize(shared_counts);
}

void
qs_count(QsEvent event, uint64 amount)
{
	if (qs_track_activity && events[event].kind != NULL)
		pg_atomic_fetch_add_u64(&get_counts()[event], amount);
}

const char *
qs_event_description(QsEvent event)
{
	return events[event].description;
}

Datum
qs_activity(PG_FUNCTION_ARGS)
{
	ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;

	InitMaterializedSRF(fcinfo, 0);
	for (int i = 0; i < QS_NUM_EVENTS; i++)
	{
		Datum		values[4];
		bool		nulls[4] = {false};

		if (events[i].kind == NULL)
			continue;
		values[0] = CStringGetTextDatum(events[i].kind);
		values[1] = CStringGetTextDatum(events[i].name);
		values[2] = Int64GetDatum(pg_atomic_read_u64(&get_counts()[i]));
		values[3] = CStringGetTextDatum(events[i].description);
		tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
	}
	return (Datum) 0;
}

Datum
qs_reset_activity(PG_FUNCTION_ARGS)
{
	for (int i = 0; i < QS_NUM_EVENTS; i++)
		pg_atomic_write_u64(&get_counts()[i], 0);
	PG_RETURN_VOID();
}
