/*
 * walk.c
 *	  Putting a table's sampled rows in the order of a scan, and judging whether some of them come late.
 */
#include "postgres.h"

#include <math.h>

#include "access/htup_details.h"
#include "common/hashfn.h"
#include "utils/typcache.h"

#include "positions/positions.h"

/* A table's pages are taken in so many stretches. */
#define STRETCHES 4096

/* Matches that were spread evenly would come as late with less than this probability. */
#define UNLIKELY 0.003

/* Return a hash of all that the answer about a scan's own filter depends on. */
uint64
qs_question_key(const QsQuestion *question)
{
	QsOrder		order = question->order;
	int64		numbers[] = {
		order.attnum, order.descending, order.nulls_first, question->bounds,
		Min(question->wanted, 1e18), Min(question->rows, 1e18), question->advantage > 0
	};

	return hash_bytes_extended((const unsigned char *) numbers, sizeof(numbers), question->scan->cache_key);
}

static int
step_of_code(const QsWalk *walk, int code)
{
	int			nvalues = walk->column->about.nvalues;

	if (code >= nvalues)
		return walk->order.nulls_first ? 0 : nvalues + 1;
	return walk->order.descending ? nvalues - code : code + 1;
}

static int
step_of_tid(const QsWalk *walk, ItemPointer tid)
{
	int			step = Min((double) ItemPointerGetBlockNumberNoCheck(tid) / Max(walk->scan->rel->pages, 1), 1) *
		(STRETCHES - 1);

	return walk->order.descending ? STRETCHES - 1 - step : step;
}

static void
place_rows(QsWalk *walk, uint64 bounds)
{
	QsSynopsis *synopsis = walk->scan->table->synopsis;
	int		   *steps = palloc(synopsis->uniform_rows * sizeof(int));

	walk->nsteps = walk->column != NULL ? walk->column->about.nvalues + 2 : STRETCHES;
	walk->starts = palloc0((walk->nsteps + 1) * sizeof(double));
	walk->rows = palloc(synopsis->uniform_rows * sizeof(int));
	walk->places = palloc(synopsis->uniform_rows * sizeof(double));
	for (int row = 0; row < synopsis->uniform_rows; row++)
	{
		if (!qs_sampled_row_passes(walk->scan, bounds, row))
			continue;
		steps[walk->nrows] = walk->column != NULL ? step_of_code(walk, walk->column->codes[row]) :
			step_of_tid(walk, &synopsis->tids[row]);
		walk->starts[steps[walk->nrows] + 1]++;
		walk->rows[walk->nrows++] = row;
	}

	/* Rows that tie are taken to come at the start of their step. */
	for (int step = 1; step <= walk->nsteps; step++)
		walk->starts[step] = walk->starts[step - 1] + walk->starts[step] / Max(walk->nrows, 1);
	for (int i = 0; i < walk->nrows; i++)
		walk->places[i] = walk->starts[steps[i]];
	pfree(steps);
}

/* Lay out the sampled rows that pass some tested predicates.  Too few of them are as good as none. */
QsWalk
qs_lay_out(QsScan *scan, QsOrder order, uint64 bounds)
{
	QsTable    *table = scan->table;
	QsSynopsis *synopsis = qs_table_synopsis(table);
	QsWalk		walk = {scan, order, qs_table_column(table, order.attnum)};

	if (order.attnum != 0 ? walk.column != NULL && walk.column->about.nvalues > 0 :
		synopsis != NULL && synopsis->tids != NULL && !scan->rte->inh && (table->recent == NULL || table->recent->same_file))
		place_rows(&walk, bounds);
	if (walk.nrows < 2 * QS_FEW_MATCHES)
		walk.nrows = 0;
	return walk;
}

static int
nearer_first(const void *a, const void *b)
{
	return (*(const double *) a > *(const double *) b) - (*(const double *) a < *(const double *) b);
}

void
qs_sort_places(double *places, int count)
{
	qsort(places, count, sizeof(double), nearer_first);
}

/* Return the place of the match with this rank, from 1, if it is later than chance explains. */
double
qs_late_place(double *places, int count, int rank)
{
	double		place = 1;
	double		last = 0;

	if (count == 0 || rank > count)
		return 0;
	for (int i = 0; i < count; i++)
	{
		place = Min(place, places[i]);
		last = Max(last, places[i]);
	}
	if (rank > 1)
	{
		qs_sort_places(places, count);
		place = places[rank - 1];
		return count * place - rank > 3 * sqrt(count * place * (1 - place)) + 1 ? place : 0;
	}

	/* The first match of all lies about one spacing before the first that was sampled. */
	return pow(1 - place, count) < UNLIKELY ? Max(place - (last - place) / Max(count - 1, 1), 0) : 0;
}

int
qs_collect_matches(const QsWalk *walk, uint64 conjunct, double *places)
{
	int			count = 0;

	for (int i = 0; i < walk->nrows; i++)
		if (qs_sampled_row_passes(walk->scan, conjunct, walk->rows[i]))
			places[count++] = walk->places[i];
	return count;
}

/* Return the place of a value that has so many of the dictionary's before it, or of NULL if that is negative. */
static double
place_of_value(const QsWalk *walk, int before)
{
	int			nvalues = walk->column->about.nvalues;

	return walk->starts[step_of_code(walk, before < 0 ? nvalues : Min(before, nvalues - 1))];
}

double
qs_place_of_row(const QsWalk *walk, HeapTuple row, TupleDesc descriptor)
{
	const QsColumn *column = walk->column;
	bool		isnull;
	Datum		value;

	if (column == NULL)
		return walk->starts[step_of_tid(walk, &row->t_self)];
	value = heap_getattr(row, column->about.attnum, descriptor, &isnull);
	return place_of_value(walk, isnull ? -1 :
						  qs_count_before(column->values, column->about.nvalues,
										  &lookup_type_cache(column->about.type, TYPECACHE_CMP_PROC_FINFO)->cmp_proc_finfo,
										  column->about.collation, value, false));
}

double
qs_place_of_recent_row(const QsWalk *walk, int row)
{
	QsTable    *table = walk->scan->table;

	return walk->column == NULL ? qs_place_of_row(walk, table->recent->rows[row], NULL) :
		place_of_value(walk, qs_recent_places(table, walk->column)[row]);
}

/* New rows may come before the old ones, or be the only ones. */
double
qs_with_recent_rows(const QsWalk *walk, uint64 conjunct, double wanted, double place, int old_matches)
{
	QsRecent   *recent = walk->scan->table->recent;
	double		earliest = 1;
	double		earlier = 0;
	int			count = 0;

	for (int row = 0; recent != NULL && row < recent->nrows; row++)
	{
		double		own;

		if ((qs_recent_row_passes(walk->scan, row) & conjunct) != conjunct)
			continue;
		own = qs_place_of_recent_row(walk, row);
		earliest = Min(earliest, own);
		earlier += own < place ? recent->weights[row] : 0;
		count++;
	}
	if (old_matches == 0 && count > 0)
		return pow(1 - earliest, count) < UNLIKELY && count >= 3 ? earliest : Min(place, earliest);
	return earlier >= wanted / 2 ? earliest : place;
}

/*
 * Return the place to charge for matches that have not been seen.  They may come evenly,
 * or half of the way along.  At the geometric mean of the two, a wrong bet on either loses
 * by the same factor.  Each match that was missed at the front, where an even spread would
 * have put it, makes that spread e times less likely.
 */
double
qs_unknown_place(const QsQuestion *question, double missed)
{
	double		even = 1 / (1 + exp(Min(missed, 30)));

	return pow(question->wanted / question->rows, even) * pow(0.5, 1 - even);
}
