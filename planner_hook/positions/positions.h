/*
 * positions.h
 *	  Where the rows that a query returns lie along a scan, for a LIMIT that may stop it early.
 *
 * A place is a share of the way, from 0 to 1.  A place of 0 leaves PostgreSQL's
 * assumption, which is that the matches are spread evenly.
 */
#ifndef QS_POSITIONS_H
#define QS_POSITIONS_H

#include "model/model.h"

/* With fewer sampled matches than this, other evidence is sought. */
#define QS_FEW_MATCHES 12

typedef struct QsOrder
{
	AttrNumber	attnum;			/* 0 for the order of the pages */
	bool		descending;
	bool		nulls_first;
} QsOrder;

/* A scan in some order, of which a query wants only the first rows. */
typedef struct QsQuestion
{
	QsScan	   *scan;
	QsOrder		order;
	uint64		bounds;			/* the predicates that all the rows which it reads pass */
	double		wanted;
	double		rows;			/* that there are to be had */
	double		advantage;		/* over the cheapest other path, if they come evenly; 0 if it cannot lose much */
	double		place;			/* the answer: where the last wanted row is */
} QsQuestion;

/* walk.c */

/* The sampled rows that a scan goes through, each with its place. */
typedef struct QsWalk
{
	QsScan	   *scan;
	QsOrder		order;
	QsColumn   *column;			/* NULL for the order of the pages */
	int			nsteps;
	double	   *starts;			/* by step */
	int			nrows;			/* 0 if the order is not known */
	int		   *rows;
	double	   *places;
} QsWalk;

extern uint64 qs_question_key(const QsQuestion *question);
extern QsWalk qs_lay_out(QsScan *scan, QsOrder order, uint64 bounds);
extern int	qs_collect_matches(const QsWalk *walk, uint64 conjunct, double *places);
extern void qs_sort_places(double *places, int count);
extern double qs_late_place(double *places, int count, int rank);
extern double qs_place_of_row(const QsWalk *walk, HeapTuple row, TupleDesc descriptor);
extern double qs_place_of_recent_row(const QsWalk *walk, int row);
extern double qs_with_recent_rows(const QsWalk *walk, uint64 conjunct, double wanted, double place, int old_matches);
extern double qs_unknown_place(const QsQuestion *question, double missed);

/* costly.c */
extern double qs_place_of_untested(const QsQuestion *question, const QsWalk *walk);

/* filters.c */
extern void qs_place_matches(void *question);

/* joins.c */
extern void qs_place_join_matches(QsQuestion *question, Relids others);

#endif							/* QS_POSITIONS_H */
