package api

import "github.com/pawlmq/pawl/internal/wire"

// mayActAsNode reports whether the caller may do what only replicas and
// coordinators do. Without authentication anyone may.
func (h *Handler) mayActAsNode(*wire.Request) bool { return true }
