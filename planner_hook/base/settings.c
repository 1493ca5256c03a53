/*
 * settings.c
 *	  The quotsel.* settings.
 */
#include "postgres.h"

#include <float.h>
#include <limits.h>

#include "access/xact.h"
#include "miscadmin.h"
#include "tcop/pquery.h"
#include "utils/guc.h"
#include "utils/varlena.h"

#include "base/base.h"

bool		qs_enabled = true;
bool		qs_guard = true;
bool		qs_auto_learn = true;
bool		qs_joins = true;
bool		qs_startup_costs = true;
bool		qs_keep_custom_plans = true;
bool		qs_cache_answers = true;
bool		qs_track_activity = true;
bool		qs_allow_leakproof = false;
bool		qs_sample_unanalyzed = true;
bool		qs_auto_refresh = true;
bool		qs_preload_python = true;
int			qs_algorithm = QS_ALGORITHM_PDHGMP;
int			qs_max_predicates = 10;
int			qs_cache_size = 4 * 1024;
int			qs_shared_cache_size = 1024 * 1024;
int			qs_max_statements = 5000;
int			qs_fact_lifetime = 7 * 24 * 60 * 60;
double		qs_max_planning_time = 100;
double		qs_probe_page_cost = 1.1;
double		qs_feedback_rate = 0;
double		qs_background_share = 0.05;
char	   *qs_estimator = NULL;

static uint32 followed_tag = 1;
static char *version = NULL;
static int	method = 0;
static int	max_facts = 1000;	/* only Python reads it */

static const struct config_enum_entry methods[] = {
	{"q1", 0, false},
	{"qinf", 1, false},
	{"l1", 2, false},
	{"l2", 3, false},
	{"kl", 4, false},
	{"jeffreys", 5, false},
	{"hellinger", 6, false},
	{"chi2", 7, false},
	{"renyi", 8, false},
	{"ialpha", 9, false},
	{"none", 10, false},
	{NULL, 0, false}
};

static const struct config_enum_entry algorithms[] = {
	{"auto", QS_ALGORITHM_AUTO, false},
	{"pdhgmp", QS_ALGORITHM_PDHGMP, false},
	{"interior_point", QS_ALGORITHM_INTERIOR_POINT, false},
	{NULL, 0, false}
};

const char *
qs_method_name(void)
{
	return methods[method].name;
}

/* Change any setting until the caller's level of settings, or its subtransaction, ends. */
void
qs_override_setting(const char *name, const char *value)
{
	set_config_option(name, value, PGC_SUSET, PGC_S_SESSION, GUC_ACTION_SAVE, true, 0, false);
}

/* Is quotsel.enabled on for this connection, but for its own SET? */
bool
qs_is_enabled_by_default(void)
{
	return strcmp(GetConfigOptionResetString("quotsel.enabled"), "on") == 0;
}

/* Return the tag for a plan that is made under the present values of the switches. */
pg_attribute_hot uint32
qs_switches_tag(void)
{
	return 0x71730000 | (!qs_enabled ? 0 :
						 1 | qs_joins << 1 | qs_startup_costs << 2 | qs_keep_custom_plans << 3 | qs_allow_leakproof << 4 |
						 qs_guard << 5 | qs_sample_unanalyzed << 6 | qs_auto_learn << 7);
}

/* Drop the plans that were made under other values.  Call this only between two statements of the client's. */
pg_attribute_hot void
qs_follow_switches(void)
{
	if (followed_tag != qs_switches_tag())
		qs_drop_plans(followed_tag);
	followed_tag = qs_switches_tag();
}

static pg_attribute_hot void
follow_at_commit(XactEvent event, void *arg)
{
	if (event == XACT_EVENT_COMMIT && ActivePortal == NULL)
		qs_follow_switches();
}

/*
 * A reload, a SET or the end of a transaction takes effect at once.  A change
 * within another statement waits for its end, since a function with "SET
 * quotsel.enabled = off" would otherwise drop plans twice in each call.
 */
static void
assign_switch(bool *variable, bool on)
{
	*variable = on;
	if (ActivePortal == NULL || ActivePortal->commandTag == CMDTAG_SET || ActivePortal->commandTag == CMDTAG_RESET)
		qs_follow_switches();
}

/* An assign hook is not told which variable it is for, so each switch has its own. */
#define SWITCH_HOOK(variable) \
	static void assign_##variable(bool on, void *extra) { assign_switch(&variable, on); }

SWITCH_HOOK(qs_enabled)
SWITCH_HOOK(qs_guard)
SWITCH_HOOK(qs_auto_learn)
SWITCH_HOOK(qs_joins)
SWITCH_HOOK(qs_startup_costs)
SWITCH_HOOK(qs_keep_custom_plans)
SWITCH_HOOK(qs_allow_leakproof)
SWITCH_HOOK(qs_sample_unanalyzed)

/* Demand a schema, or each user's search_path would choose the function. */
static bool
check_estimator(char **value, void **extra, GucSource source)
{
	List	   *names;

	if (SplitIdentifierString(pstrdup(*value), '.', &names) &&
		(names == NIL || list_length(names) == 2))
		return true;

	GUC_check_errdetail("The estimator must be named as schema.function.");
	return false;
}

void
qs_define_settings(void)
{
	GucContext	at_start = process_shared_preload_libraries_in_progress ? PGC_POSTMASTER : PGC_SUSET;

	DefineCustomBoolVariable("quotsel.enabled",
							 "Corrects the row estimates of enabled tables.",
							 NULL, &qs_enabled, qs_enabled,
							 PGC_USERSET, GUC_EXPLAIN, NULL, assign_qs_enabled, NULL);
	DefineCustomBoolVariable("quotsel.guard",
							 "Times each statement, and leaves it to PostgreSQL where that is faster.",
							 NULL, &qs_guard, qs_guard,
							 PGC_USERSET, GUC_EXPLAIN, NULL, assign_qs_guard, NULL);
	DefineCustomBoolVariable("quotsel.auto_learn",
							 "Watches slow statements, tries other plans for them, and keeps what is faster.",
							 "It needs quotsel.guard.", &qs_auto_learn, qs_auto_learn,
							 PGC_USERSET, GUC_EXPLAIN, NULL, assign_qs_auto_learn, NULL);
	DefineCustomIntVariable("quotsel.max_statements",
							"Sets the most statements that the guard keeps track of.",
							NULL, &qs_max_statements, qs_max_statements, 100, 200000,
							at_start, 0, NULL, NULL, NULL);
	DefineCustomBoolVariable("quotsel.joins",
							 "Corrects the row estimates of joins too.",
							 NULL, &qs_joins, qs_joins,
							 PGC_USERSET, GUC_EXPLAIN, NULL, assign_qs_joins, NULL);
	DefineCustomBoolVariable("quotsel.startup_costs",
							 "Costs a scan under a LIMIT by where its matches lie.",
							 NULL, &qs_startup_costs, qs_startup_costs,
							 PGC_USERSET, GUC_EXPLAIN, NULL, assign_qs_startup_costs, NULL);
	DefineCustomBoolVariable("quotsel.sample_unanalyzed",
							 "Reads a few pages of a table for columns that have no statistics.",
							 "It applies to every table of a statement that reads an enabled one.",
							 &qs_sample_unanalyzed, qs_sample_unanalyzed, PGC_USERSET, GUC_EXPLAIN,
							 NULL, assign_qs_sample_unanalyzed, NULL);
	DefineCustomBoolVariable("quotsel.keep_custom_plans",
							 "Keeps planning a prepared statement whose values can change its plan.",
							 NULL, &qs_keep_custom_plans, qs_keep_custom_plans,
							 PGC_USERSET, GUC_EXPLAIN, NULL, assign_qs_keep_custom_plans, NULL);
	DefineCustomBoolVariable("quotsel.cache_answers",
							 "Reuses a statement's estimates in the connection's later statements.",
							 NULL, &qs_cache_answers, qs_cache_answers,
							 PGC_USERSET, 0, NULL, NULL, NULL);
	DefineCustomBoolVariable("quotsel.track_activity",
							 "Counts this connection's estimates in quotsel.activity.",
							 NULL, &qs_track_activity, qs_track_activity,
							 PGC_USERSET, 0, NULL, NULL, NULL);
	DefineCustomEnumVariable("quotsel.method",
							 "Sets how the planner repairs facts that contradict each other.",
							 NULL, &method, method, methods,
							 PGC_USERSET, GUC_EXPLAIN, NULL, NULL, NULL);
	DefineCustomEnumVariable("quotsel.algorithm",
							 "Sets the algorithm that the planner repairs facts with.",
							 "Methods other than q1 and qinf always use interior_point.",
							 &qs_algorithm, qs_algorithm, algorithms,
							 PGC_USERSET, GUC_EXPLAIN, NULL, NULL, NULL);
	DefineCustomIntVariable("quotsel.max_predicates",
							"Sets the most predicates that are combined in one problem.",
							"A longer conjunction is split into overlapping problems.",
							&qs_max_predicates, qs_max_predicates, 2, 14,
							PGC_USERSET, GUC_EXPLAIN, NULL, NULL, NULL);
	DefineCustomRealVariable("quotsel.max_planning_time",
							 "Sets the time after which one statement gets no more corrections.",
							 NULL, &qs_max_planning_time, qs_max_planning_time, 0, DBL_MAX,
							 PGC_USERSET, GUC_UNIT_MS | GUC_EXPLAIN, NULL, NULL, NULL);
	DefineCustomRealVariable("quotsel.probe_page_cost",
							 "Sets the cost of a page for the index probes that a raised estimate adds.",
							 "It is a multiple of seq_page_cost, and applies only below random_page_cost.",
							 &qs_probe_page_cost, qs_probe_page_cost, 0, DBL_MAX,
							 PGC_USERSET, GUC_EXPLAIN, NULL, NULL, NULL);
	DefineCustomIntVariable("quotsel.cache_size",
							"Sets the memory that a connection keeps for facts and for rows that it has sampled.",
							NULL, &qs_cache_size, qs_cache_size, 0, MAX_KILOBYTES,
							PGC_USERSET, GUC_UNIT_KB, NULL, NULL, NULL);
	DefineCustomIntVariable("quotsel.shared_cache_size",
							"Sets the most memory for the synopses that all connections share.",
							NULL, &qs_shared_cache_size, qs_shared_cache_size, 1024, MAX_KILOBYTES,
							at_start, GUC_UNIT_KB, NULL, NULL, NULL);
	DefineCustomBoolVariable("quotsel.preload_python",
							 "Starts the Python interpreter with the server, and not in each connection.",
							 NULL, &qs_preload_python, qs_preload_python,
							 at_start, 0, NULL, NULL, NULL);
	DefineCustomStringVariable("quotsel.version",
							   "Shows the version of the loaded pg_quotsel library.",
							   NULL, &version, QS_VERSION,
							   PGC_INTERNAL, GUC_NOT_IN_SAMPLE | GUC_DISALLOW_IN_FILE, NULL, NULL, NULL);
	DefineCustomBoolVariable("quotsel.allow_leakproof",
							 "Uses synopses for users who may not read every row.",
							 "Only leakproof clauses see the stored values.",
							 &qs_allow_leakproof, qs_allow_leakproof,
							 PGC_SUSET, 0, NULL, assign_qs_allow_leakproof, NULL);
	DefineCustomRealVariable("quotsel.feedback_rate",
							 "Sets the share of queries whose row counts are learnt.",
							 NULL, &qs_feedback_rate, qs_feedback_rate, 0, 1,
							 PGC_SUSET, 0, NULL, NULL, NULL);
	DefineCustomIntVariable("quotsel.fact_lifetime",
							"Sets how long a learnt count is used.",
							NULL, &qs_fact_lifetime, qs_fact_lifetime, 1, INT_MAX,
							PGC_SUSET, GUC_UNIT_S, NULL, NULL, NULL);
	DefineCustomIntVariable("quotsel.max_facts",
							"Sets the most facts of each kind that are stored for a table.",
							NULL, &max_facts, max_facts, 1, 100000,
							PGC_SUSET, 0, NULL, NULL, NULL);
	DefineCustomBoolVariable("quotsel.auto_refresh",
							 "Rebuilds synopses in the background as their tables change.",
							 NULL, &qs_auto_refresh, qs_auto_refresh,
							 PGC_SIGHUP, 0, NULL, NULL, NULL);
	DefineCustomRealVariable("quotsel.background_share",
							 "Sets the share of one core that all background work may take.",
							 NULL, &qs_background_share, qs_background_share, 0.001, 1,
							 PGC_SIGHUP, 0, NULL, NULL, NULL);
	DefineCustomStringVariable("quotsel.estimator",
							   "Names a function that estimates every scan and join.",
							   NULL, &qs_estimator, "",
							   PGC_SUSET, GUC_EXPLAIN, check_estimator, NULL, NULL);

	MarkGUCPrefixReserved("quotsel");
	RegisterXactCallback(follow_at_commit, NULL);
}
