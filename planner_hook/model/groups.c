/*
 * groups.c
 *	  Asking Python how many groups some columns and expressions make of a join's rows.
 */
#include "postgres.h"

#include <math.h>

#include "access/sysattr.h"
#include "catalog/pg_statistic_ext.h"
#include "common/hashfn.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "pgtime.h"
#include "port/pg_bitutils.h"
#include "statistics/statistics.h"
#include "utils/datum.h"
#include "utils/lsyscache.h"

#include "model/model.h"

typedef struct Hashing
{
	QsScan	   *scan;
	Node	   *expression;
	uint64		prerequisites;	/* the predicates that a row must pass to be hashed */
	uint32	   *hashes;			/* by uniform row */
} Hashing;

bool
qs_can_group(QsScan *scan, Node *expression)
{
	return qs_is_candidate(scan) && qs_is_sampled(scan, expression);
}

static QsScan *
scan_of(QsJoinModel *model, Node *expression, int64 *member)
{
	*member = qs_member_number(model, bms_singleton_member(pull_varnos(model->members[0]->level->root,
																	   expression)));
	return model->members[*member];
}

/* Equal values with different bytes, such as 1.0 and 1.00, count as two.  That is seldom many. */
static void
hash_rows(void *arg)
{
	Hashing    *hashing = arg;
	QsTable    *table = hashing->scan->table;
	QsEvaluator *evaluator = qs_make_evaluator(hashing->expression, hashing->scan, NULL);
	QsColumn   *only = NULL;
	int		   *first_rows = NULL;
	int			member;
	int16		length;
	bool		by_value;

	get_typlenbyval(exprType(hashing->expression), &length, &by_value);
	if (bms_get_singleton_member(qs_columns_of(hashing->scan, hashing->expression), &member))
	{
		only = qs_table_column(table, member + FirstLowInvalidHeapAttributeNumber);
		first_rows = palloc0((only->about.nvalues + 1) * sizeof(int));
	}

	for (int row = 0; row < table->synopsis->uniform_rows; row++)
	{
		/* An expression of one column is run once for each value. */
		int		   *first = only != NULL ? &first_rows[Min(only->codes[row], only->about.nvalues)] : NULL;
		bool		isnull;
		Datum		value;

		if (!qs_sampled_row_passes(hashing->scan, hashing->prerequisites, row))
			continue;
		if (first != NULL && *first != 0)
		{
			hashing->hashes[row] = hashing->hashes[*first - 1];
			continue;
		}
		value = qs_value_in_rows(evaluator, row, 0, &isnull);
		hashing->hashes[row] = isnull ? 0 : datum_image_hash(value, by_value, length);
		if (first != NULL)
			*first = row + 1;
	}
}

static void
append_column(StringInfo parts, QsScan *scan, int64 member, Var *var)
{
	QsPartMessage part = {member, var->varattno, qs_stored_values(scan->table, var->varattno)};

	qs_append_struct(parts, part);
}

/* Describe an expression, or if it cannot be run its columns.  Return what was described. */
static List *
append_parts(StringInfo parts, StringInfo hashes, QsJoinModel *model, Node *expression)
{
	QsPartMessage part = {.first_hash = hashes->len / sizeof(uint32)};
	Hashing		hashing = {scan_of(model, expression, &part.table), expression};
	int			nrows = hashing.scan->table->synopsis->uniform_rows;
	List	   *vars = pull_var_clause(expression, 0);
	ListCell   *cell;

	if (!IsA(expression, Var))
	{
		hashing.hashes = palloc0(nrows * sizeof(uint32));
		if (qs_code_in(expression) != QS_HARMLESS)
		{
			qs_evaluate(hashing.scan);
			hashing.prerequisites = qs_all_predicates(hashing.scan);
		}
		if (qs_reaches_grouping(hashing.scan, expression) &&
			qs_run_on_samples(hashing.scan, expression, nrows, hash_rows, &hashing))
		{
			qs_append_struct(parts, part);
			appendBinaryStringInfo(hashes, (const char *) hashing.hashes, nrows * sizeof(uint32));
			return list_make1(expression);
		}
	}
	foreach(cell, vars)
		append_column(parts, hashing.scan, part.table, lfirst(cell));
	return vars;
}

/* Return the bit of the part that is one of a statistics object's columns or expressions, or 0. */
static uint64
part_of(List *parts, StatisticExtInfo *object, int rti, AttrNumber attribute)
{
	ListCell   *cell;

	foreach(cell, parts)
	{
		Var		   *var = lfirst(cell);

		if (attribute > 0 ? IsA(var, Var) && var->varno == rti && var->varattno == attribute :
			-attribute <= list_length(object->exprs) && equal(var, list_nth(object->exprs, -attribute - 1)))
			return QS_BIT(foreach_current_index(cell));
	}
	return 0;
}

static void
append_distinct_counts(StringInfo counts, QsScan *scan, int member, List *parts)
{
	ListCell   *cell;

	foreach(cell, scan->rel->statlist)
	{
		StatisticExtInfo *object = lfirst(cell);
		MVNDistinct *items;

		if (object->kind != STATS_EXT_NDISTINCT || object->inherit != scan->rte->inh)
			continue;
		items = statext_ndistinct_load(object->statOid, object->inherit);
		for (uint32 i = 0; i < items->nitems; i++)
		{
			MVNDistinctItem *item = &items->items[i];
			QsDistinctMessage count = {member, 0, item->ndistinct};

			for (int j = 0; j < item->nattributes; j++)
				count.parts |= part_of(parts, object, scan->rel->relid, item->attributes[j]);
			if (pg_popcount64(count.parts) == item->nattributes)
				qs_append_struct(counts, count);
		}
	}
}

static void
append_bound(StringInfo request, StringInfo hashes, QsJoinModel *model, const QsBound *bound)
{
	QsBoundMessage message = bound->message;
	int			member = qs_member_number(model, bound->rti);

	if (member >= 0)
	{
		appendBinaryStringInfo(hashes, (const char *) bound->values,
							   model->members[member]->table->synopsis->uniform_rows * sizeof(float4));
		message.table = member;
		message.values_end = hashes->len / sizeof(float4);
	}
	qs_append_struct(request, message);
}

/*
 * Return a reply whose figures are the number of groups, and the share of them
 * above each QsBound, or NULL.  Each expression is of one of the model's
 * tables, and passed qs_can_group().  This may fail.
 */
QsReply *
qs_sampled_groups(QsJoinModel *model, List *expressions, double rows, List *bounds)
{
	QsPlanning *planning = model->members[0]->level->planning;
	QsRequestMessage header = {.rows = rows, .bound_count = list_length(bounds), .wants_details = planning->tracing};
	uint64		cache_key = hash_bytes_extended((const unsigned char *) &rows, sizeof(rows), qs_model_key(model));
	List	   *described = NIL;
	StringInfoData parts;
	StringInfoData hashes;
	StringInfoData counts;
	StringInfoData request;
	QsReply    *reply;
	ListCell   *cell;

	/* A table with no filter has a key that leaves out the catalog. */
	cache_key = qs_mix(qs_mix(cache_key, qs_catalog_generation), (uintptr_t) session_timezone);
	foreach(cell, expressions)
	{
		bool		storable;
		int64		member;

		scan_of(model, lfirst(cell), &member);
		cache_key = qs_mix(qs_mix(cache_key, member), qs_clause_key(lfirst(cell), NULL, &storable));
	}
	foreach(cell, bounds)
		cache_key = hash_bytes_extended(lfirst(cell), sizeof(QsBoundMessage), cache_key);
	if (qs_cached_reply(planning, cache_key, &reply))
		return reply;

	initStringInfo(&parts);
	initStringInfo(&hashes);
	foreach(cell, expressions)
		described = list_concat(described, append_parts(&parts, &hashes, model, lfirst(cell)));
	initStringInfo(&counts);
	for (int i = 0; i < model->nmembers && list_length(described) <= QS_MAX_BITS; i++)
		append_distinct_counts(&counts, model->members[i], i, described);

	header.part_count = list_length(described);
	header.distinct_count = counts.len / sizeof(QsDistinctMessage);
	if (!qs_begin_model_request(model, header, &request))
		return NULL;
	appendBinaryStringInfo(&request, counts.data, counts.len);
	foreach(cell, bounds)
		append_bound(&request, &hashes, model, lfirst(cell));
	appendBinaryStringInfo(&request, parts.data, parts.len);
	appendBinaryStringInfo(&request, hashes.data, hashes.len);

	reply = qs_request_send(planning, &request, cache_key);
	if (reply != NULL && reply->nfigures != 1 + list_length(bounds))
		elog(ERROR, "the estimator's reply is malformed");
	if (reply != NULL)
		reply->parts = described;
	return reply;
}
