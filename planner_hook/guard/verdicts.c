/*
 * verdicts.c
 *	  The planner's part: looking up who is to plan a query, and marking the plan.
 *
 * For a statement that is PostgreSQL's, this is all that happens.  So it reads
 * no catalog, and nothing that is stored about the tables.
 */
#include "postgres.h"

#include "access/xact.h"
#include "common/pg_prng.h"
#include "miscadmin.h"
#include "tcop/pquery.h"

#include "guard/guard.h"

typedef struct NewEntry
{
	QsLookup   *lookup;
	const PlannedStmt *plan;
	const char *text;
} NewEntry;

static bool
is_guarding(void)
{
	return qs_guard && qs_enabled && qs_has_ledger() && IsQueryIdEnabled() && !qs_has_overrides();
}

/* An ordinary statement is planned before its portal is active.  Is this one inside EXPLAIN, DECLARE or their like? */
static bool
is_in_utility(const char *text)
{
	return ActivePortal != NULL && ActivePortal->sourceText == text;
}

static pg_attribute_hot void
find_entries(QsLookup *lookup, uint64 queryid)
{
	QsEntries  *entries = &lookup->entries;

	entries->own_key = (QsStatementKey) {MyDatabaseId, GetUserId(), queryid};
	qs_find_entries(entries);
}

/* Take the verdict, or a choice.  Return false if this database has no guard. */
static pg_attribute_hot bool
decide(QsLookup *lookup)
{
	int			choice;

	lookup->started_at = qs_milliseconds();
	lookup->had_python = qs_python_start_time() == 0;
	if (!OidIsValid(lookup->choices = qs_choices_table(lookup->started_at)))
	{
		*lookup = (QsLookup) {0};
		return false;
	}
	if ((lookup->chosen = (choice = qs_choice_of(lookup->entries.own_key.queryid)) != QS_NO_CHOICE))
		lookup->planner = choice;
	else if (lookup->entries.deciding != NULL)
	{
		lookup->planner = lookup->entries.deciding->statement.verdict.planner;
		lookup->needs_custom = lookup->entries.deciding->statement.verdict.needs_custom;
	}
	return true;
}

static pg_attribute_hot void
follow_verdict(QsLookup *lookup, Query *query, const char *text)
{
	QsEntry    *deciding = lookup->entries.deciding;

	/* A cancelled call could not be reviewed. */
	if (deciding->needs_review)
		qs_review_if_needed(deciding, &lookup->entries.deciding_key,
							deciding->statement.calls.overruns > 0 ? deciding->statement.calls.overrun_ms / 2 : 0);
	if ((deciding->needs_copy || query->queryId == 0) && text != NULL)
		qs_keep_query(query, lookup->entries.own_key.queryid, text);
	if (decide(lookup))
		qs_consult_course(lookup, query);
}

/* Return whether a query is in the ledger.  *lookup must be zeroed.  What a rule adds has its statement's queryid. */
pg_attribute_hot bool
qs_look_up(QsLookup *lookup, Query *query, const char *text)
{
	if (query->queryId == 0 || query->querySource != QSRC_ORIGINAL || !is_guarding())
		return false;
	find_entries(lookup, query->queryId);
	if (lookup->entries.deciding != NULL)
		follow_verdict(lookup, query, text);
	return lookup->entries.deciding != NULL;
}

/*
 * A query was not found, and may read an enabled table.  The server gives no
 * queryid to a function's stored body, nor before version 18 to a cursor's
 * query, so for those we compute one.
 */
void
qs_look_closer(QsLookup *lookup, Query *query, const char *text)
{
	uint64		computed;

	if (query->querySource != QSRC_ORIGINAL || !is_guarding())
		return;
	lookup->constants = qs_find_constants(query, text, &computed);
	find_entries(lookup, query->queryId != 0 ? (uint64) query->queryId : computed);
	if (lookup->entries.deciding != NULL)
		follow_verdict(lookup, query, text);
	else
		decide(lookup);
}

static void
add_entries(void *arg)
{
	NewEntry   *new = arg;
	QsEntries  *entries = &new->lookup->entries;
	QsStatement statement = {entries->own_key, .used_at = GetCurrentStatementStartTimestamp(), .verdict = qs_first_verdict(),
	.course = qs_first_course(), .counts_key = pg_prng_uint64(&pg_global_prng_state) | 1};

	/* Only the outer statement says where in a string of several it lies. */
	const PlannedStmt *located = is_in_utility(new->text) && ActivePortal->stmts != NIL ? linitial(ActivePortal->stmts) : new->plan;
	char	   *text = qs_statement_text(new->text, located->stmt_location, located->stmt_len, new->lookup->constants);

	if (text == NULL)
		return;
	statement.family = qs_family_of(text, new->plan);
	statement.family = qs_add_entry(&statement, qs_shortened_text(text))->statement.family;
	if ((statement.key.queryid = statement.family) != 0)
		qs_add_entry(&statement, "");
	qs_find_entries(entries);
}

/* Make the statement's entries, or remove them once its tables are disabled.  Return whether it has them. */
static bool
keep_entries(QsLookup *lookup, const PlannedStmt *plan, const char *text)
{
	QsEntries  *entries = &lookup->entries;
	uint32		generation = qs_facts_generation();

	if (entries->deciding != NULL && entries->own->facts_generation == generation)
		return true;
	if (!qs_touches_enabled_table(plan))
	{
		if (entries->own != NULL)
			qs_remove_entries(MyDatabaseId, entries->own_key.queryid);
		return false;
	}
	if (entries->deciding == NULL)
		qs_catch(add_entries, &(NewEntry) {lookup, plan, text});
	if (entries->deciding != NULL)
		entries->own->facts_generation = generation;
	return entries->deciding != NULL;
}

/* Have the executor time a new plan, and the plan cache drop it when the verdict or a choice changes. */
pg_attribute_hot void
qs_follow_plan(QsLookup *lookup, QsPlanning *planning, PlannedStmt *plan, const char *text, int options,
			   bool is_generic)
{
	QsPlanMarks marks = {lookup->entries.own_key.queryid, lookup->planner, .cursor_options = options};
	QsEntry    *deciding;
	double		milliseconds;

	if (!OidIsValid(lookup->choices) || (is_in_utility(text) && ActivePortal->commandTag == CMDTAG_EXPLAIN))
		return;
	milliseconds = qs_milliseconds() - lookup->started_at;
	if (!keep_entries(lookup, plan, text))
		return;
	deciding = lookup->entries.deciding;
	qs_note_planning(marks.queryid, milliseconds);

	/* With no level we have estimated nothing.  But a custom plan is not free if PostgreSQL would have used a generic one. */
	marks.is_cheap = planning->skips_cheap && planning->levels == NIL && !planning->changed_paths &&
		(is_generic || !deciding->keeps_custom);
	marks.is_learnt = lookup->is_learnt && !marks.is_cheap;
	marks.is_watchable = lookup->watching;
	qs_mark_plan(plan, marks);
	if (lookup->watching)
		qs_plan_watch(planning, plan);
	if (is_generic)
	{
		qs_tag_plan(plan, qs_query_tag(marks.queryid));
		plan->relationOids = lappend_oid(plan->relationOids, lookup->choices);
	}
	else
	{
		/* qs_restart_statements() runs in an invalidation, which is no time to look for the list. */
		(void) qs_saved_statements();
	}

	/* These are only hints, so they need no lock. */
	if (planning->custom_reason != NULL || lookup->needs_custom)
		deciding->keeps_custom = true;
	if ((deciding->least_planning_ms == 0 || milliseconds < deciding->least_planning_ms) &&
		lookup->had_python == (qs_python_start_time() == 0))
		deciding->least_planning_ms = milliseconds;
}

/* Call this while the planner's error is handled. */
void
qs_planning_failed(QsLookup *lookup, const char *text)
{
	QsCall		call = {.entries = lookup->entries, .marks = {.planner = lookup->planner, .is_learnt = lookup->is_learnt},
	.chosen = lookup->chosen};

	if (lookup->entries.deciding == NULL || is_in_utility(text) || geterrcode() != ERRCODE_QUERY_CANCELED)
		return;
	call.planning_ms = qs_milliseconds() - lookup->started_at;
	qs_record_call(&call, true, false);
}

/* Look a query up for quotsel.explain().  Return what the guard or a choice has decided, or NULL. */
char *
qs_explain_verdict(QsLookup *lookup, Query *query)
{
	const char *planner;
	QsEntry    *deciding;
	QsStatement statement;

	if (query->queryId == 0 || !is_guarding())
		return NULL;
	find_entries(lookup, query->queryId);
	if (!decide(lookup))
		return NULL;
	planner = lookup->planner == QS_POSTGRES ? "PostgreSQL" : "pg_quotsel";
	if (lookup->chosen)
		return psprintf("quotsel.set_statement() has made the choice that %s plans this statement", planner);
	if ((deciding = lookup->entries.deciding) == NULL)
		return NULL;
	qs_consult_course(lookup, query);
	if (!qs_lock_entry(deciding, &lookup->entries.deciding_key))
		return NULL;
	statement = deciding->statement;
	qs_unlock_entry(deciding);
	if (lookup->is_learnt)
		return psprintf("it is planned by what was learnt %s; a call took %.2f ms before%s", statement.course.summary, statement.course.before_ms,
						qs_after_ms(&statement) > 0 ? psprintf(", and %.2f ms since", qs_after_ms(&statement)) : "");
	return statement.verdict.usual_ms > 0 ? psprintf("the guard leaves this statement to %s: %s", planner, statement.verdict.reason) : NULL;
}
