/*
 * sources.c
 *	  Getting a running statement's Query back, to plan it the other way.
 *
 * The planner destroys a Query, and copying each in case it is wanted would
 * cost more than all else that the guard does.  So it is taken from the plan
 * cache, or else parsed again.  Only where both have failed is a copy kept.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "tcop/tcopprot.h"
#include "utils/memutils.h"

#include "guard/guard.h"

#define COPIES 8

typedef struct Copy
{
	MemoryContext memory;
	Query	   *query;			/* NULL while it is being replaced */
	uint64		queryid;
	char	   *text;
	Oid			role;
	uint64		changes;		/* qs_relation_changes, when it was made */
} Copy;

static Copy copies[COPIES];

/* A function in SQL needs this, and a query inside DECLARE or CREATE TABLE AS. */
void
qs_keep_query(Query *query, uint64 queryid, const char *text)
{
	Copy	   *copy = &copies[queryid % COPIES];
	MemoryContext caller;

	copy->query = NULL;
	if (copy->memory == NULL)
		copy->memory = AllocSetContextCreate(TopMemoryContext, "pg_quotsel query", ALLOCSET_SMALL_SIZES);
	MemoryContextReset(copy->memory);
	caller = MemoryContextSwitchTo(copy->memory);
	copy->queryid = queryid;
	copy->text = pstrdup(text);
	copy->role = GetUserId();
	copy->changes = qs_relation_changes;
	copy->query = copyObject(query);
	MemoryContextSwitchTo(caller);
}

/* Rules may have made several queries of one statement.  Return the one that has this plan. */
static Query *
query_of_plan(List *queries, const PlannedStmt *plan)
{
	ListCell   *cell;

	foreach(cell, queries)
	{
		Query	   *query = lfirst(cell);

		if (query->queryId == plan->queryId && query->querySource == QSRC_ORIGINAL && query->commandType == plan->commandType)
			return query;
	}
	return NULL;
}

/* From PostgreSQL 18 on, tables of one name in two schemas give one queryid. */
static bool
has_same_tables(const CachedPlanSource *source, const PlannedStmt *plan)
{
	List	   *tables = list_copy(plan->relationOids);
	ListCell   *cell;

	/* The source depends on a transition table's own table, and the plan does not. */
	foreach(cell, plan->rtable)
		if (lfirst_node(RangeTblEntry, cell)->rtekind == RTE_NAMEDTUPLESTORE)
			tables = lappend_oid(tables, lfirst_node(RangeTblEntry, cell)->relid);
	foreach(cell, source->relationOids)
		if (!list_member_oid(tables, lfirst_oid(cell)))
			return false;
	return true;
}

/* PL/pgSQL numbers its variables for each function, and trusts a Query to be that function's. */
static bool
has_variables(const QueryDesc *call)
{
	return call->params != NULL && call->params->paramFetch != NULL;
}

static Query *
find_cached(QueryDesc *call, CachedPlanSource **found)
{
	dlist_iter	iterator;

	dlist_foreach(iterator, qs_saved_statements())
	{
		CachedPlanSource *source = dlist_container(CachedPlanSource, node, iterator.cur);
		Query	   *query = source->is_valid ? query_of_plan(source->query_list, call->plannedstmt) : NULL;

		if (query != NULL && query->stmt_location == call->plannedstmt->stmt_location &&
			strcmp(source->query_string, call->sourceText) == 0 && has_same_tables(source, call->plannedstmt) &&
			(!has_variables(call) || source->parserSetupArg == call->params->parserSetupArg) &&
			(!source->dependsOnRLS || source->rewriteRoleId == GetUserId()))
		{
			*found = source;
			return copyObject(query);
		}
	}
	return NULL;
}

static Query *
find_kept(QueryDesc *call, uint64 queryid)
{
	Copy	   *copy = &copies[queryid % COPIES];

	if (copy->query == NULL || copy->queryid != queryid ||
		copy->query->stmt_location != call->plannedstmt->stmt_location || strcmp(copy->text, call->sourceText) != 0 ||
		copy->role != GetUserId() || copy->changes != qs_relation_changes)
		return NULL;
	return copyObject(copy->query);
}

/* The queryid shows that the text still means what it did. */
static Query *
parse_again(QueryDesc *call)
{
	ParamListInfo parameters = call->params;
	int			location = call->plannedstmt->stmt_location;
	int			length = call->plannedstmt->stmt_len;
	int			count = parameters != NULL ? parameters->numParams : 0;
	Oid		   *types = palloc(count * sizeof(Oid));
	const char *text;
	List	   *statements;

	if (location + length > (int) strlen(call->sourceText))
		return NULL;
	for (int i = 0; i < count; i++)
		types[i] = parameters->params[i].ptype;
	text = CleanQuerytext(call->sourceText, &location, &length);
	text = pnstrdup(text, length);
	statements = pg_parse_query(text);
	if (list_length(statements) != 1)
		return NULL;
	return query_of_plan(pg_analyze_and_rewrite_fixedparams(linitial(statements), text, types, count, call->queryEnv),
						 call->plannedstmt);
}

/* Return a copy of a call's Query, or NULL, and any cached statement that it is from.  This may fail. */
Query *
qs_query_again(QueryDesc *call, uint64 queryid, CachedPlanSource **source)
{
	Query	   *query;

	*source = NULL;
	if (call->sourceText == NULL)
		return NULL;

	/* If the server gave it no queryid, its text is that of something around it. */
	if (call->plannedstmt->queryId == 0)
		return !has_variables(call) ? find_kept(call, queryid) : NULL;
	if ((query = find_cached(call, source)) == NULL && !has_variables(call) && (query = find_kept(call, queryid)) == NULL)
		query = parse_again(call);
	return query;
}
