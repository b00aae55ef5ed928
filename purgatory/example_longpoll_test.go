package purgatory_test

import (
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"sync"
	"time"

	"github.com/pawlmq/pawl/purgatory"
	"github.com/pawlmq/pawl/wheel"
)

// mailboxes serves each user's messages by long poll.
type mailboxes struct {
	polls *purgatory.Purgatory[string]

	mu       sync.Mutex
	messages map[string][]string
}

func (m *mailboxes) send(user, message string) {
	m.mu.Lock()
	m.messages[user] = append(m.messages[user], message)
	m.mu.Unlock()
	m.polls.Notify(user) // after the unlock, since it calls take
}

func (m *mailboxes) take(user string) []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	messages := m.messages[user]
	delete(m.messages, user)
	return messages
}

func (m *mailboxes) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	user := r.FormValue("user")
	var messages []string
	err := m.polls.Wait(r.Context(), 30*time.Second, func() bool {
		messages = m.take(user)
		return len(messages) > 0
	}, user)
	switch {
	case err == nil:
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		fmt.Fprintln(w, messages)
	case errors.Is(err, purgatory.ErrExpired):
		w.WriteHeader(http.StatusNoContent)
	default: // the client has gone, or the server is stopping
		w.WriteHeader(http.StatusServiceUnavailable)
	}
}

// An HTTP request is held until its user has a message, for up to 30 seconds.
func Example_longPoll() {
	timers := wheel.New()
	defer timers.Close()
	m := &mailboxes{polls: purgatory.New[string](timers), messages: map[string][]string{}}
	server := httptest.NewServer(m)
	defer server.Close()
	defer m.polls.Close() // first, so that the server has no poll to wait for

	timers.AfterFunc(20*time.Millisecond, func() { m.send("ada", "hello") })

	response, err := server.Client().Get(server.URL + "?user=ada")
	if err != nil {
		log.Fatal(err)
	}
	body, err := io.ReadAll(response.Body)
	if err := errors.Join(err, response.Body.Close()); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s: %s", response.Status, body)

	// Output: 200 OK: [hello]
}
