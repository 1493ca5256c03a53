/*
 * observation.c
 *	  Describing a scan, a join or their groups as JSON, so that its count can be stored.
 *
 * pg_quotsel/server/fact_store.py reads it.
 */
#include "postgres.h"

#include "access/sysattr.h"
#include "catalog/objectaddress.h"
#include "catalog/pg_class.h"
#include "optimizer/restrictinfo.h"
#include "utils/acl.h"
#include "utils/guc.h"
#include "utils/json.h"
#include "utils/lsyscache.h"

#include "upkeep/upkeep.h"

typedef struct Describing
{
	QsLevel    *level;
	Relids		relids;
	List	   *groups;			/* the keys, if it is their groups that are counted */
	StringInfoData json;
	bool		storable;
} Describing;

static bool
may_learn_about(const QsScan *scan)
{
	Oid			learner = scan != NULL ? scan->level->planning->learner : InvalidOid;

	if (scan == NULL || scan->table == NULL || !scan->analyzed || !qs_is_supported(scan))
		return false;

	/* Feedback is stored by another process, which cannot see temporary tables. */
	return OidIsValid(learner) ? qs_owns_table(scan->rte->relid, learner) :
		get_rel_persistence(scan->rte->relid) != RELPERSISTENCE_TEMP;
}

static void
append_head(StringInfo json, const QsScan *scan, double table_rows)
{
	appendStringInfo(json, "\"format\":%d,\"rel\":%u,\"inherited\":%s,\"table_rows\":%.17g",
					 QS_KEY_FORMAT, scan->rte->relid, scan->rte->inh ? "true" : "false", table_rows);
}

static bool
describe_scan(StringInfo json, QsScan *scan)
{
	Bitmapset  *columns = NULL;
	int			member = -1;

	if (scan->nclauses == 0 || !scan->readable || scan->level->root->hasPseudoConstantQuals)
		return false;

	append_head(json, scan, Max(scan->tuples, 1));
	appendStringInfoString(json, ",\"clauses\":{");
	for (int i = 0; i < scan->nclauses; i++)
	{
		QsClause   *clause = &scan->clauses[i];

		if (!clause->storable)
			return false;
		appendStringInfo(json, "%s\"" INT64_FORMAT "\":", i > 0 ? "," : "", (int64) clause->key);
		escape_json(json, qs_clause_template(clause->folded));
		columns = bms_add_members(columns, qs_columns_of(scan, (Node *) clause->folded));
	}

	appendStringInfoString(json, "},\"columns\":[");
	while ((member = bms_next_member(columns, member)) >= 0)
		appendStringInfo(json, "%d%s", member + FirstLowInvalidHeapAttributeNumber,
						 bms_next_member(columns, member) >= 0 ? "," : "");
	appendStringInfoChar(json, ']');
	return !bms_is_empty(columns);
}

static bool
describe_join(StringInfo json, QsLevel *level, Relids relids, List *groups)
{
	QsScan	   *keeper = NULL;
	char	   *query;
	uint64		signature;
	int			guc_level;
	int			rti = -1;

	if (!qs_join_signature(level, relids, groups, &signature))
		return false;

	appendStringInfoString(json, "\"joined\":[");
	while ((rti = bms_next_member(relids, rti)) >= 0)
	{
		QsScan	   *scan = level->scans[rti];

		appendStringInfo(json, "%s%u", keeper != NULL ? "," : "", scan->rte->relid);
		if (keeper == NULL || scan->rte->relid < keeper->rte->relid)
			keeper = scan;
	}
	appendStringInfoString(json, "],");
	append_head(json, keeper, qs_join_table_rows(level, relids));

	/* Another role may run this text, under another search_path. */
	guc_level = NewGUCNestLevel();
	qs_use_template_settings();
	query = groups != NIL ? qs_groups_query(level, groups, NIL) : qs_count_query(level, relids);
	AtEOXact_GUC(false, guc_level);
	appendStringInfo(json, ",\"columns\":[],\"clauses\":{\"" INT64_FORMAT "\":", (int64) signature);
	escape_json(json, query != NULL ? query : "(an outer, semi or anti join)");
	appendStringInfoChar(json, '}');
	return true;
}

/* Anyone's query may be sampled, so its clauses must be ones that the owners would run. */
static bool
is_safe_to_keep(QsLevel *level, Relids relids, List *groups)
{
	List	   *clauses = list_concat(qs_clauses_within(level->root, relids), groups);
	ListCell   *cell;
	int			rti = -1;

	foreach(cell, level->root->eq_classes)
		clauses = list_concat(clauses, qs_equated_within(level->root, lfirst(cell), relids));
	while ((rti = bms_next_member(relids, rti)) >= 0)
		for (int i = 0; i < level->scans[rti]->nclauses; i++)
		{
			QsClause   *clause = &level->scans[rti]->clauses[i];

			clauses = lappend(lappend(clauses, clause->rinfo), clause->folded);
		}

	rti = -1;
	while ((rti = bms_next_member(relids, rti)) >= 0)
		if (qs_has_strangers_code((Node *) clauses, qs_table_owner(level->scans[rti]->rte->relid)))
			return false;
	return true;
}

/* Do these tables' conditions and keys leave alone the columns that quotsel.enable() left out? */
static bool
has_only_chosen_columns(QsLevel *level, Relids relids, List *groups)
{
	List	   *clauses = list_concat(extract_actual_clauses(qs_clauses_within(level->root, relids), false), groups);
	ListCell   *cell;
	int			rti = -1;

	foreach(cell, level->root->eq_classes)
		clauses = list_concat(clauses, qs_equated_within(level->root, lfirst(cell), relids));
	while ((rti = bms_next_member(relids, rti)) >= 0)
	{
		QsScan	   *scan = level->scans[rti];
		Bitmapset  *columns = qs_columns_of(scan, (Node *) list_concat(extract_actual_clauses(scan->rel->baserestrictinfo, false),
																	   clauses));
		int			member = -1;

		while (scan->table->columns != NULL && (member = bms_next_member(columns, member)) >= 0)
			if (member + FirstLowInvalidHeapAttributeNumber <= 0 ||
				!bms_is_member(member + FirstLowInvalidHeapAttributeNumber, scan->table->columns))
				return false;
	}
	return true;
}

static void
describe(void *arg)
{
	Describing *describing = arg;
	QsLevel    *level = describing->level;
	int			rti = -1;

	while ((rti = bms_next_member(describing->relids, rti)) >= 0)
		if (!may_learn_about(qs_scan_of(level, rti)))
			return;

	/* A passive planning describes what an owner declares, which is theirs to choose. */
	if (!level->planning->passive && !has_only_chosen_columns(level, describing->relids, describing->groups))
		return;

	describing->storable = describing->groups == NIL && bms_get_singleton_member(describing->relids, &rti) ?
		describe_scan(&describing->json, level->scans[rti]) :
		describe_join(&describing->json, level, describing->relids, describing->groups);
	if (describing->storable && !OidIsValid(level->planning->learner))
		describing->storable = is_safe_to_keep(level, describing->relids, describing->groups);
}

/* Return the members of a JSON object, or NULL if the count would mean nothing elsewhere. */
char *
qs_describe_count(QsLevel *level, Relids relids, QsStage *stage)
{
	Describing	describing = {level, relids, stage != NULL ? stage->keys : NIL};

	initStringInfo(&describing.json);
	if (qs_attempt(level->planning, describe, &describing) != NULL || !describing.storable)
		return NULL;
	appendStringInfo(&describing.json, ",\"estimated\":%.17g", qs_planned_rows(level, relids, stage));
	return describing.json.data;
}
