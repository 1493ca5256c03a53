/*
 * verdicts.c
 *	  The planner's part: looking up who is to plan a query, and marking the plan.
 *
 * For a statement that is PostgreSQL's, this is all that happens.  So it reads
 * no catalog, and nothing that is stored about the tables.
 */
#include "postgres.h"

#include "access/xact.h"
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
is_guarding(uint64 queryid)
{
	return qs_guard && qs_enabled && queryid != 0 && qs_has_ledger() && !qs_has_overrides();
}

/* Apply any choice.  Return false if this database has no guard. */
static bool
consult_choices(QsLookup *lookup)
{
	int			choice;

	if (!OidIsValid(lookup->choices = qs_choices_table(lookup->started_at)))
	{
		*lookup = (QsLookup) {0};
		return false;
	}
	if ((lookup->chosen = (choice = qs_choice_of(lookup->key.queryid)) != QS_NO_CHOICE))
		lookup->planner = choice;
	return true;
}

/* *lookup must be zeroed. */
pg_attribute_hot void
qs_look_up(QsLookup *lookup, Query *query, const char *text)
{
	QsEntry    *entry;

	/* What a rule adds has its statement's queryid. */
	if (!is_guarding(query->queryId) || query->querySource != QSRC_ORIGINAL)
		return;
	lookup->key = (QsStatementKey) {MyDatabaseId, GetUserId(), query->queryId};

	/* An ordinary statement is planned before its portal is active. */
	lookup->wrapped = ActivePortal != NULL && ActivePortal->sourceText == text;
	if ((entry = lookup->entry = qs_find_entry(&lookup->key)) == NULL)
		return;

	/* A cancelled call could not be reviewed. */
	if (entry->needs_review)
		qs_review_if_needed(entry, &lookup->key, entry->statement.calls.overruns > 0 && !lookup->wrapped ?
							entry->statement.calls.overrun_ms / 2 : 0);
	if (entry->needs_copy && text != NULL)
		qs_keep_query(query, text);
	lookup->started_at = qs_milliseconds();
	lookup->planner = entry->statement.verdict.planner;
	consult_choices(lookup);
}

/* The query is not in the ledger, and may read an enabled table. */
void
qs_expect_new_statement(QsLookup *lookup, Query *query, const char *text)
{
	lookup->started_at = qs_milliseconds();
	if (consult_choices(lookup) && !lookup->wrapped)
		lookup->constants = qs_find_constants(query, text);
}

static void
add_entry(void *arg)
{
	NewEntry   *new = arg;
	QsStatement statement = {new->lookup->key, GetCurrentStatementStartTimestamp(), .verdict = qs_first_verdict()};
	char	   *text = qs_statement_text(new->text, new->plan->stmt_location, new->plan->stmt_len, new->lookup->constants);

	if (text != NULL)
		new->lookup->entry = qs_add_entry(&statement, text);
}

/* Make the statement's entry, or remove it once its tables are disabled.  Return whether it has one. */
static bool
keep_entry(QsLookup *lookup, const PlannedStmt *plan, const char *text)
{
	uint32		generation = qs_facts_generation();

	if (lookup->entry != NULL && lookup->entry->facts_generation == generation)
		return true;
	if (lookup->entry == NULL && lookup->constants == NULL)
		return false;
	if (!qs_touches_enabled_table(plan))
	{
		if (lookup->entry != NULL)
			qs_remove_entries(MyDatabaseId, lookup->key.queryid);
		return false;
	}
	if (lookup->entry == NULL)
		qs_catch(add_entry, &(NewEntry) {lookup, plan, text});
	if (lookup->entry != NULL)
		lookup->entry->facts_generation = generation;
	return lookup->entry != NULL;
}

/* Have the executor time a new plan, and the plan cache drop it when the verdict or a choice changes. */
pg_attribute_hot void
qs_follow_plan(QsLookup *lookup, const QsPlanning *planning, PlannedStmt *plan, const char *text, int options,
			   bool is_generic)
{
	double		milliseconds;

	if (!OidIsValid(lookup->choices) || lookup->wrapped)
		return;
	milliseconds = qs_milliseconds() - lookup->started_at;
	if (!keep_entry(lookup, plan, text))
		return;
	qs_note_planning(lookup->key.queryid, milliseconds);
	qs_tag_plan(plan, qs_statement_tag(lookup->key.queryid, lookup->planner));
	if (is_generic)
		plan->relationOids = lappend_oid(plan->relationOids, lookup->choices);

	/* qs_restart_statements() runs in an invalidation, which is no time to look for the list. */
	if (!is_generic)
		(void) qs_saved_statements();

	/* With no level we have estimated nothing.  But a custom plan is not free if PostgreSQL would have used a generic one. */
	if (planning->skips_cheap && planning->levels == NIL && (is_generic || !lookup->entry->keeps_custom))
		qs_tag_plan(plan, QS_CHEAP_TAG);

	/* These are only hints, so they need no lock. */
	if (planning->custom_reason != NULL)
		lookup->entry->keeps_custom = true;
	if (lookup->entry->cursor_options != options)
		lookup->entry->cursor_options = options;
	if (lookup->entry->least_planning_ms == 0 || milliseconds < lookup->entry->least_planning_ms)
		lookup->entry->least_planning_ms = milliseconds;
}

/* Call this while the planner's error is handled. */
void
qs_planning_failed(QsLookup *lookup)
{
	QsCall		call = {.key = lookup->key, .entry = lookup->entry, .planner = lookup->planner, .chosen = lookup->chosen};

	if (lookup->entry == NULL || lookup->wrapped || geterrcode() != ERRCODE_QUERY_CANCELED)
		return;
	call.planning_ms = qs_milliseconds() - lookup->started_at;
	qs_record_call(&call, true, false);
}

/* Look a query up for quotsel.explain().  Return what the guard or a choice has decided, or NULL. */
char *
qs_explain_verdict(QsLookup *lookup, uint64 queryid)
{
	char		reason[QS_REASON_BYTES];
	bool		was_tried;

	if (!is_guarding(queryid))
		return NULL;
	lookup->key = (QsStatementKey) {MyDatabaseId, GetUserId(), queryid};
	lookup->started_at = qs_milliseconds();
	if (!consult_choices(lookup))
		return NULL;
	if (lookup->chosen)
		return psprintf("quotsel.set_statement() has made the choice that %s plans this statement",
						lookup->planner == QS_POSTGRES ? "PostgreSQL" : "pg_quotsel");
	if ((lookup->entry = qs_find_entry(&lookup->key)) == NULL || !qs_lock_entry(lookup->entry, &lookup->key))
		return NULL;
	lookup->planner = lookup->entry->statement.verdict.planner;
	was_tried = lookup->entry->statement.verdict.usual_ms > 0;
	memcpy(reason, lookup->entry->statement.verdict.reason, sizeof(reason));
	qs_unlock_entry(lookup->entry);
	if (!was_tried)
		return NULL;
	return psprintf("the guard leaves this statement to %s: %s", lookup->planner == QS_POSTGRES ? "PostgreSQL" : "pg_quotsel", reason);
}
