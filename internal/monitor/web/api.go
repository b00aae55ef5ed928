package web

import (
	"cmp"
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"strconv"

	"github.com/pawlmq/pawl/internal/monitor/parked"
	"github.com/pawlmq/pawl/internal/monitor/status"
)

const (
	defaultLimit   = 100
	maxFilterBytes = 256
)

// A query is a request's parameters.
type query struct {
	status.Query
	topic, group string
	troubled     bool
}

// A question is one path of the JSON API.
type question func(*status.Reader, query) any

var questions = map[string]question{
	"/api/node":       func(s *status.Reader, _ query) any { return s.Overview() },
	"/api/waiting":    func(s *status.Reader, q query) any { return s.Waiting(q.Query) },
	"/api/scheduled":  func(s *status.Reader, q query) any { return s.Scheduled(q.Query) },
	"/api/topics":     func(s *status.Reader, q query) any { return s.Topics(q.Query) },
	"/api/partitions": func(s *status.Reader, q query) any { return s.Partitions(q.Query, q.topic, q.troubled) },
	"/api/groups":     func(s *status.Reader, q query) any { return s.GroupPage(q.Query) },
	"/api/offsets":    func(s *status.Reader, q query) any { return s.Offsets(q.Query, q.group) },
}

func (s *Server) serveJSON(answer question) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		q, err := parseQuery(r.URL.RawQuery)
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		node := s.node.Load()
		if node == nil {
			refuseUnready(w)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(answer(node, q)) // the client has gone
	}
}

func parseQuery(raw string) (q query, err error) {
	values, err := url.ParseQuery(raw)
	if err != nil {
		return q, fmt.Errorf("reading the query: %w", err)
	}
	q.Filter, q.topic, q.group = values.Get("filter"), values.Get("topic"), values.Get("group")
	if len(q.Filter) > maxFilterBytes {
		return q, fmt.Errorf("filter may have at most %d bytes", maxFilterBytes)
	}
	if q.troubled, err = strconv.ParseBool(cmp.Or(values.Get("troubled"), "false")); err != nil {
		return q, fmt.Errorf("troubled must be true or false, not %.40q", values.Get("troubled"))
	}
	if q.Offset, err = wholeNumber(values, "offset", 0, math.MaxInt32); err != nil {
		return q, err
	}
	q.Limit, err = wholeNumber(values, "limit", defaultLimit, parked.MaxLimit)
	return q, err
}

func wholeNumber(values url.Values, name string, usual, most int) (int, error) {
	text := values.Get(name)
	if text == "" {
		return usual, nil
	}
	n, err := strconv.Atoi(text)
	if err != nil || n < 0 || n > most {
		return 0, fmt.Errorf("%s must be a whole number from 0 to %d, not %.40q", name, most, text)
	}
	return n, nil
}
