"""Calculations made of many flows."""
