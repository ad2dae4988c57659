"""Decisions that span many slots: long-run fairness, queues and policies."""
