/*
 * fixed.c
 *	  Making PostgreSQL's own formulas use a selectivity of ours.
 */
#include "postgres.h"

#include "clauses/clauses.h"

/*
 * Copy a clause so that it has a given selectivity.
 *
 * This assumes three things of clauselist_selectivity().  It returns what a
 * RestrictInfo has cached, if the clause mentions no table other than the one
 * being estimated.  It pairs range bounds, and tries statistics objects, only
 * on clauses that mention exactly one table.  And a join tries a foreign key
 * only on clauses of the key's equivalence class, or on the very RestrictInfos
 * that the key lists.  A copy that claims no table and no class therefore
 * counts once, as given.
 *
 * The copy shares its expression with the original, and lies about its tables.
 * So it is only ever passed to a function that estimates, and never put in a
 * path or a plan.
 */
RestrictInfo *
qs_fixed_clause(RestrictInfo *rinfo, double selectivity)
{
	RestrictInfo *copy = memcpy(palloc(sizeof(RestrictInfo)), rinfo, sizeof(RestrictInfo));

	/* A negative figure would mean "not cached", and one above 1 "redundant". */
	Assert(IsA(rinfo, RestrictInfo) && selectivity >= 0);
	qs_forget_clause_relations(copy);
	copy->parent_ec = NULL;
	copy->norm_selec = copy->outer_selec = Min(selectivity, 1);
	return copy;
}
