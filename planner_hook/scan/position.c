/*
 * position.c
 *	  Finding how far along a scan its matches lie.
 *
 * PostgreSQL takes them to be spread evenly, and so a LIMIT to stop a scan
 * early.  The row sample shows where that is clearly wrong.  Where it shows
 * nothing, the answer is 0.
 */
#include "postgres.h"

#include <math.h>

#include "common/hashfn.h"

#include "scan/scan.h"

/* A table's pages are taken in so many stretches. */
#define STRETCHES 4096

/* Matches that were spread evenly would come as late with less than this probability. */
#define UNLIKELY 0.003

/* With fewer sampled matches than this, those of the nearest values stand in for them. */
#define FEW 12

/* Two rows with one value lie a third of the way apart by chance, and under this if clustered. */
#define CLUSTERED 0.1

/* The sampled rows that a scan goes through, each with its share of the way. */
typedef struct Walk
{
	QsScan	   *scan;
	QsOrder		order;
	QsColumn   *column;			/* NULL for the order of the pages */
	int			nsteps;
	double	   *starts;			/* by step */
	int			nrows;
	int		   *rows;
	double	   *places;
} Walk;

static int
step_of_code(const Walk *walk, int code)
{
	int			nvalues = walk->column->about.nvalues;

	if (code >= nvalues)
		return walk->order.nulls_first ? 0 : nvalues + 1;
	return walk->order.descending ? nvalues - code : code + 1;
}

static int
step_of_tid(const Walk *walk, ItemPointer tid)
{
	int			step = Min((double) ItemPointerGetBlockNumberNoCheck(tid) / Max(walk->scan->rel->pages, 1), 1) *
		(STRETCHES - 1);

	return walk->order.descending ? STRETCHES - 1 - step : step;
}

static void
lay_out(Walk *walk, uint64 bounds)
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

static int
nearer_first(const void *a, const void *b)
{
	return (*(const double *) a > *(const double *) b) - (*(const double *) a < *(const double *) b);
}

/* Return the place of the match with this rank, from 1, if it is later than chance explains. */
static double
late_place(double *places, int count, int rank)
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
		qsort(places, count, sizeof(double), nearer_first);
		place = places[rank - 1];
		return count * place - rank > 3 * sqrt(count * place * (1 - place)) + 1 ? place : 0;
	}

	/* The first match of all lies about one spacing before the first that was sampled. */
	return pow(1 - place, count) < UNLIKELY ? Max(place - (last - place) / Max(count - 1, 1), 0) : 0;
}

static int
collect_matches(const Walk *walk, uint64 conjunct, double *places)
{
	int			count = 0;

	for (int i = 0; i < walk->nrows; i++)
		if (qs_sampled_row_passes(walk->scan, conjunct, walk->rows[i]))
			places[count++] = walk->places[i];
	return count;
}

/* Collect the rows whose values are nearest to those that a predicate keeps, if those are adjacent. */
static int
collect_neighbours(const Walk *walk, const QsPredicate *predicate, double *places)
{
	const QsColumn *column = predicate->column;
	int			nvalues = column->about.nvalues;
	int		   *rows = palloc0((nvalues + 1) * sizeof(int));
	int			low = nvalues;
	int			high = -1;
	int			count = 0;

	for (int code = 0; code < nvalues; code++)
		if (predicate->passes[code] != 0)
		{
			low = Min(low, code);
			high = code;
		}

	/* A constant beyond the last value leaves no mark. */
	if (high < 0)
		low = high = nvalues - 1;
	for (int i = 0; i < walk->nrows; i++)
		rows[Min(column->codes[walk->rows[i]], nvalues)]++;
	for (int code = Max(low, 0); code <= high; code++)
		count += rows[code];
	while (count < FEW && (low > 0 || high < nvalues - 1))
		count += (low > 0 ? rows[--low] : 0) + (high < nvalues - 1 ? rows[++high] : 0);

	/* One frequent neighbour says nothing of a rare value. */
	if (count > 8 * FEW)
		return 0;
	count = 0;
	for (int i = 0; i < walk->nrows; i++)
		if (column->codes[walk->rows[i]] >= low && column->codes[walk->rows[i]] <= high)
			places[count++] = walk->places[i];
	return count;
}

/* Return how far apart two rows with one value lie, for the average value, or 1 if too few show it. */
static double
spread_of_values(const Walk *walk, const QsColumn *column)
{
	int			nvalues = column->about.nvalues;
	int		   *first = palloc0((nvalues + 1) * sizeof(int));
	double		total = 0;
	int			pairs = 0;

	for (int i = 0; i < walk->nrows; i++)
	{
		int			code = Min(column->codes[walk->rows[i]], nvalues);

		if (first[code] > 0 && code < nvalues)
		{
			total += fabs(walk->places[i] - walk->places[first[code] - 1]);
			pairs++;
		}
		first[code] = first[code] == 0 ? i + 1 : -1;
	}
	return pairs >= FEW ? total / pairs : 1;
}

/* No row passes the whole filter before one passes each of its predicates. */
static double
place_of_predicate(const Walk *walk, int number, double *places)
{
	QsScan	   *scan = walk->scan;
	QsPredicate *predicate = &scan->predicates[number];
	int			count = predicate->passes != NULL ? collect_matches(walk, QS_BIT(number), places) : 0;
	double		place = count > 0 ? 1 : 0.5;
	double		spread;

	if (count >= FEW || !(predicate->located || qs_has_unknown_value(scan, predicate)))
		return late_place(places, count, 1);
	for (int i = 0; i < count; i++)
		place = Min(place, places[i]);
	if (predicate->located && predicate->column->about.nvalues > 0 && !IsA(linitial(predicate->folded), NullTest))
	{
		double		nearby = late_place(places, collect_neighbours(walk, predicate, places), 1);

		if (nearby > 0 || predicate->shape != QS_SHAPE_POINTS)
			return count > 0 ? Min(nearby, place) : nearby;
	}

	/* If each value has a stretch of its own, this one's is where it was seen, or else anywhere. */
	spread = spread_of_values(walk, qs_table_column(scan->table, ((Var *) predicate->operand)->varattno));
	return spread < CLUSTERED ? Max(place - 2 * spread, 0) : 0;
}

static int
step_of_recent_row(const Walk *walk, int row)
{
	QsTable    *table = walk->scan->table;
	int			place;

	if (walk->column == NULL)
		return step_of_tid(walk, &table->recent->rows[row]->t_self);
	place = qs_recent_places(table, walk->column)[row];
	return step_of_code(walk, place < 0 ? walk->column->about.nvalues : Min(place, walk->column->about.nvalues - 1));
}

/* New rows may come before the old ones, or be the only ones. */
static double
with_recent_rows(const Walk *walk, uint64 conjunct, double wanted, double place, int old_matches)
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
		own = walk->starts[step_of_recent_row(walk, row)];
		earliest = Min(earliest, own);
		earlier += own < place ? recent->weights[row] : 0;
		count++;
	}
	if (old_matches == 0 && count > 0)
		return pow(1 - earliest, count) < UNLIKELY && count >= 3 ? earliest : Min(place, earliest);
	return earlier >= wanted / 2 ? earliest : place;
}

/*
 * Return the share of a scan that comes before so many rows have passed its
 * filters, or 0.  The scan reads the rows that pass the bounds, in an order.
 * This may fail.
 */
double
qs_place_of_matches(QsScan *scan, QsOrder order, uint64 bounds, double wanted)
{
	QsPlanning *planning = scan->level->planning;
	int64		question[] = {order.attnum, order.descending, order.nulls_first, bounds, Min(wanted, 1e18)};
	uint64		cache_key = hash_bytes_extended((const unsigned char *) question, sizeof(question), scan->cache_key);
	Walk		walk = {scan, order};
	QsSynopsis *synopsis;
	QsReply    *reply;
	uint64		tested;
	double		place = 0;

	if (qs_cached_reply(planning, cache_key, &reply))
		return reply->figures[0];
	qs_evaluate(scan);
	tested = qs_tested_predicates(scan);
	synopsis = qs_table_synopsis(scan->table);
	walk.column = qs_table_column(scan->table, order.attnum);

	if (order.attnum != 0 ? walk.column != NULL && walk.column->about.nvalues > 0 :
		synopsis != NULL && synopsis->tids != NULL && (scan->table->recent == NULL || scan->table->recent->same_file))
		lay_out(&walk, bounds & tested);
	if (walk.nrows >= 2 * FEW)
	{
		double	   *places = palloc(walk.nrows * sizeof(double));
		int			count = (tested & ~bounds) != 0 ? collect_matches(&walk, tested, places) : 0;

		/* The sampled match that stands for the last one that is wanted. */
		place = late_place(places, count, Min(ceil(wanted / Max(scan->rel->rows, 1) * count), count));
		for (int i = 0; i < scan->npredicates && count < FEW; i++)
			if (!(bounds & QS_BIT(i)))
			{
				double		own = place_of_predicate(&walk, i, places);

				place = Max(place, own);
			}
		if ((tested & ~bounds) != 0)
			place = with_recent_rows(&walk, tested, wanted, place, count);
	}
	qs_cache_figures(planning, cache_key, &place, 1);
	return place;
}
