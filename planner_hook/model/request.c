/*
 * request.c
 *	  Describing a join's tables and keys to Python.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "port/pg_bitutils.h"

#include "model/model.h"

int
qs_member_number(const QsJoinModel *model, int rti)
{
	for (int i = 0; i < model->nmembers; i++)
		if (model->members[i]->rel->relid == (Index) rti)
			return i;
	return -1;
}

/* Return the bit of the class that has a member's column, or 0. */
static uint64
class_of(const QsJoinModel *model, int member, AttrNumber attnum)
{
	ListCell   *cell;

	foreach(cell, model->classes)
	{
		Var		   *var = qs_key_of_member(lfirst(cell), member);

		if (var != NULL && var->varattno == attnum)
			return QS_BIT(foreach_current_index(cell));
	}
	return 0;
}

/* Return the fewest classes, this column's among them, that cover a unique index. */
static uint64
unique_classes(const QsJoinModel *model, int member, AttrNumber attnum)
{
	uint64		fewest = 0;
	ListCell   *cell;

	foreach(cell, model->members[member]->rel->indexlist)
	{
		IndexOptInfo *index = lfirst(cell);
		uint64		classes = 0;
		bool		covered = index->unique && index->indpred == NIL;

		for (int i = 0; covered && i < index->nkeycolumns; i++)
		{
			uint64		class = class_of(model, member, index->indexkeys[i]);

			covered = class != 0;
			classes |= class;
		}
		if (covered && (classes & class_of(model, member, attnum)) &&
			(fewest == 0 || pg_popcount64(classes) < pg_popcount64(fewest)))
			fewest = classes;
	}
	return fewest;
}

static void
describe_keys(QsJoinModel *model, StringInfo keys)
{
	ListCell   *class;
	ListCell   *cell;

	foreach(class, model->classes)
		foreach(cell, ((QsKeyClass *) lfirst(class))->vars)
		{
			Var		   *var = lfirst(cell);
			int			member = list_nth_int(((QsKeyClass *) lfirst(class))->members, foreach_current_index(cell));
			QsKeyMessage key = {
				foreach_current_index(class), member, var->varattno,
				unique_classes(model, member, var->varattno),
				qs_stored_values(model->members[member]->table, var->varattno)
			};

			appendBinaryStringInfo(keys, (const char *) &key, sizeof(key));
		}
}


/* Return a hash of all that a request about these tables depends on. */
uint64
qs_model_key(QsJoinModel *model)
{
	StringInfoData keys;
	uint64		key;

	initStringInfo(&keys);
	describe_keys(model, &keys);
	key = hash_bytes_extended((const unsigned char *) keys.data, keys.len, 0);
	for (int i = 0; i < model->nmembers; i++)
	{
		QsScan	   *scan = model->members[i];

		/* A table with no filter has not been looked at yet. */
		qs_sample_recent_rows(scan->table, scan->rel->pages, scan->level->planning);
		key = qs_mix(qs_mix(key, scan->cache_key), (uint64) Min(scan->rel->rows, 1e18));
		key = qs_mix(key, scan->table->recent != NULL ? scan->table->recent->generation : 0);
	}
	pfree(keys.data);
	return key;
}

/* Write a request as far as its scans.  Return false if the time runs out. */
bool
qs_begin_model_request(QsJoinModel *model, QsRequestMessage header, StringInfo request)
{
	QsLevel    *level = model->members[0]->level;
	StringInfoData keys;
	QsKeyMessage *next_key;
	ListCell   *cell;

	for (int i = 0; i < model->nmembers; i++)
		qs_evaluate(model->members[i]);
	if (!qs_has_time(level->planning))
		return false;

	initStringInfo(&keys);
	describe_keys(model, &keys);
	next_key = (QsKeyMessage *) keys.data;
	foreach(cell, model->classes)
	{
		qs_count_new_keys(model, lfirst(cell), next_key);
		next_key += list_length(((QsKeyClass *) lfirst(cell))->vars);
	}

	Assert(model->nmembers <= QS_MAX_BITS && list_length(model->classes) <= QS_MAX_BITS);
	header.table_count = model->nmembers;
	header.key_count = keys.len / sizeof(QsKeyMessage);
	qs_request_begin(level->planning, request, header);
	appendBinaryStringInfo(request, keys.data, keys.len);
	for (int i = 0; i < model->nmembers; i++)
	{
		QsScan	   *scan = model->members[i];
		StringInfoData facts;

		/* Python takes a join's first facts to be one for each predicate, in their order. */
		Assert(scan->table->synopsis != NULL);
		initStringInfo(&facts);
		qs_single_facts(scan, &facts);
		if (header.part_count == 0)
			qs_probed_facts(model, i, &facts);
		qs_request_add_scan(request, scan, scan->rel->rows / Max(scan->live_rows, 1), &facts);
	}
	return true;
}
