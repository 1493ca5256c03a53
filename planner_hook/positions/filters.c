/*
 * filters.c
 *	  Finding how far along a scan the rows lie that pass its own filter.
 *
 * PostgreSQL takes them to be spread evenly, and so a LIMIT to stop a scan
 * early.  The row sample shows where that is clearly wrong.
 */
#include "postgres.h"

#include <math.h>

#include "positions/positions.h"

/* Two rows with one value lie a third of the way apart by chance, and under this if clustered. */
#define CLUSTERED 0.1

/* Collect the rows whose values are nearest to those that a predicate keeps, if those are adjacent. */
static int
collect_neighbours(const QsWalk *walk, const QsPredicate *predicate, double *places)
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
	while (count < QS_FEW_MATCHES && (low > 0 || high < nvalues - 1))
		count += (low > 0 ? rows[--low] : 0) + (high < nvalues - 1 ? rows[++high] : 0);

	/* One frequent neighbour says nothing of a rare value. */
	if (count > 8 * QS_FEW_MATCHES)
		return 0;
	count = 0;
	for (int i = 0; i < walk->nrows; i++)
		if (column->codes[walk->rows[i]] >= low && column->codes[walk->rows[i]] <= high)
			places[count++] = walk->places[i];
	return count;
}

/* Return how far apart two rows with one value lie, for the average value, or 1 if too few show it. */
static double
spread_of_values(const QsWalk *walk, const QsColumn *column)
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
	return pairs >= QS_FEW_MATCHES ? total / pairs : 1;
}

/* No row passes the whole filter before one passes each of its predicates. */
static double
place_of_predicate(const QsWalk *walk, int number, double *places)
{
	QsScan	   *scan = walk->scan;
	QsPredicate *predicate = &scan->predicates[number];
	int			count = predicate->passes != NULL ? qs_collect_matches(walk, QS_BIT(number), places) : 0;
	double		place = count > 0 ? 1 : 0.5;
	double		spread;

	if (count >= QS_FEW_MATCHES || !(predicate->located || qs_has_unknown_value(scan, predicate)))
		return qs_late_place(places, count, 1);
	for (int i = 0; i < count; i++)
		place = Min(place, places[i]);
	if (predicate->located && predicate->column->about.nvalues > 0 && !IsA(linitial(predicate->folded), NullTest))
	{
		double		nearby = qs_late_place(places, collect_neighbours(walk, predicate, places), 1);

		if (nearby > 0 || predicate->shape != QS_SHAPE_POINTS)
			return count > 0 ? Min(nearby, place) : nearby;
	}

	/* If each value has a stretch of its own, this one's is where it was seen, or else anywhere. */
	spread = spread_of_values(walk, predicate->located ? predicate->column :
							  qs_table_column(scan->table, ((Var *) predicate->operand)->varattno));
	return spread < CLUSTERED ? Max(place - 2 * spread, 0) : 0;
}

/* Answer a QsQuestion.  This may fail. */
void
qs_place_matches(void *arg)
{
	QsQuestion *question = arg;
	QsScan	   *scan = question->scan;
	uint64		cache_key = qs_question_key(question);
	uint64		bounds = question->bounds;
	QsReply    *reply;
	uint64		tested;
	QsWalk		walk;
	double		place;

	if (qs_cached_reply(scan->level->planning, cache_key, &reply))
	{
		question->place = reply->figures[0];
		return;
	}
	qs_evaluate(scan);
	tested = qs_tested_predicates(scan);
	walk = qs_lay_out(scan, question->order, bounds & tested);
	place = 0;
	if (walk.nrows > 0)
	{
		double	   *places = palloc(walk.nrows * sizeof(double));
		int			count = (tested & ~bounds) != 0 ? qs_collect_matches(&walk, tested, places) : 0;

		/* The sampled match that stands for the last one that is wanted. */
		place = qs_late_place(places, count, Min(ceil(question->wanted / question->rows * count), count));
		for (int i = 0; i < scan->npredicates && count < QS_FEW_MATCHES; i++)
			if (!(bounds & QS_BIT(i)))
			{
				double		own = place_of_predicate(&walk, i, places);

				place = Max(place, own);
			}
		if ((tested & ~bounds) != 0)
			place = qs_with_recent_rows(&walk, tested, question->wanted, place, count);
	}
	question->place = place > 0 ? place : qs_place_of_untested(question, &walk);
	qs_cache_figures(scan->level->planning, cache_key, &question->place, 1);
}
