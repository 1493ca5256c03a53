/*
 * hooks.h
 *	  What pg_quotsel.c installs.
 */
#ifndef QS_HOOKS_H
#define QS_HOOKS_H

extern void qs_planner_init(void);

#endif							/* QS_HOOKS_H */
