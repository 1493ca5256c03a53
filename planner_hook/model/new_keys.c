/*
 * new_keys.c
 *	  Counting the rows whose join keys are beyond those that a synopsis has.
 *
 * New rows of one table tend to join the new rows of another, and with a rising
 * key they join no others.  Synopses are built at different times, so the line
 * is drawn at the last key of the earliest, and a later one has rows beyond it
 * too.
 */
#include "postgres.h"

#include "access/nbtree.h"
#include "utils/lsyscache.h"
#include "utils/typcache.h"

#include "model/model.h"

/* A key, and how to compare one column's values with it. */
typedef struct Line
{
	Datum		key;
	Oid			collation;
	FmgrInfo	compare;
} Line;

/* A column of a class. */
typedef struct Key
{
	QsScan	   *scan;
	Var		   *var;
	QsColumn   *column;
} Key;

static Datum
last_key(const Key *key)
{
	return key->column->values[key->column->about.nvalues - 1];
}

/* Draw a line at one column's last key, for another's values.  Return false if they do not compare. */
static bool
draw_line(Line *line, const Key *at, const Key *other)
{
	TypeCacheEntry *left = lookup_type_cache(other->var->vartype, TYPECACHE_BTREE_OPFAMILY);
	TypeCacheEntry *right = lookup_type_cache(at->var->vartype, TYPECACHE_BTREE_OPFAMILY);
	Oid			compare = get_opfamily_proc(left->btree_opf, left->btree_opintype, right->btree_opintype, BTORDER_PROC);

	if (!OidIsValid(compare) || at->var->varcollid != other->var->varcollid || at->column->about.nvalues == 0 ||
		other->column->about.nvalues == 0 || !(other->scan->readable || get_func_leakproof(compare)))
		return false;
	line->key = last_key(at);
	line->collation = at->var->varcollid;
	fmgr_info(compare, &line->compare);
	return true;
}

static bool
is_beyond(Line *line, Datum value)
{
	return DatumGetInt32(FunctionCall2Coll(&line->compare, line->collation, value, line->key)) > 0;
}

static void
count_new(QsScan *scan, const Var *var, Line *line, QsKeyMessage *key)
{
	QsRecent   *recent = scan->table->recent;
	uint64		tested = qs_tested_predicates(scan);

	for (int row = 0; recent != NULL && row < recent->nrows; row++)
	{
		NullableDatum datum = qs_recent_values(recent, var->varattno)[row];

		if (datum.isnull || !is_beyond(line, datum.value))
			continue;
		key->new_beyond += recent->weights[row];
		if (qs_recent_row_passes(scan, row) == tested)
			key->new_beyond_passing += recent->weights[row];
	}
}

static void
count_old(QsScan *scan, QsColumn *column, Line *line, QsKeyMessage *key)
{
	const Datum *values = column->values;
	int			nrows = scan->table->synopsis->uniform_rows;
	uint64		tested = qs_tested_predicates(scan);
	int			first = column->about.nvalues;
	int			passing = 0;

	for (int low = 0; low < first;)
	{
		int			middle = (low + first) / 2;

		if (is_beyond(line, values[middle]))
			first = middle;
		else
			low = middle + 1;
	}
	if (first == column->about.nvalues)
		return;

	for (int row = 0; row < nrows; row++)
	{
		bool		passes = qs_sampled_row_passes(scan, tested, row);

		passing += passes;
		if (column->codes[row] >= first && column->codes[row] < column->about.nvalues)
		{
			key->old_beyond++;
			key->old_beyond_passing += passes;
		}
	}
	key->old_beyond /= nrows;
	key->old_beyond_passing /= Max(passing, 1);
}

/* Fill in the rows beyond the line for each column of a class, whose scans have been evaluated. */
void
qs_count_new_keys(const QsJoinModel *model, const QsKeyClass *class, QsKeyMessage *messages)
{
	int			count = list_length(class->vars);
	Line	   *lines = palloc(count * sizeof(Line));
	Key		   *keys = palloc(count * sizeof(Key));
	Key		   *earliest = NULL;

	for (int i = 0; i < count; i++)
	{
		Key		   *key = &keys[i];
		QsKeyMessage own = {0};

		*key = (Key) {model->members[list_nth_int(class->members, i)], list_nth(class->vars, i)};
		key->column = qs_table_column(key->scan->table, key->var->varattno);
		if (key->scan->table->recent == NULL || !draw_line(lines, key, key))
			continue;
		count_new(key->scan, key->var, lines, &own);
		if (own.new_beyond > 0 && (earliest == NULL || (draw_line(lines, key, earliest) && is_beyond(lines, last_key(earliest)))))
			earliest = key;
	}
	for (int i = 0; i < count; i++)
		if (earliest == NULL || !draw_line(&lines[i], earliest, &keys[i]))
			return;
	for (int i = 0; i < count; i++)
	{
		count_new(keys[i].scan, keys[i].var, &lines[i], &messages[i]);
		count_old(keys[i].scan, keys[i].column, &lines[i], &messages[i]);
	}
}
