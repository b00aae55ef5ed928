// Package errcode ties a Kafka error code to a message that names the cause, so
// that any layer can refuse a request and the api layer can encode the refusal.
// It imports nothing of Pawl's.
package errcode

import (
	"errors"
	"fmt"
	"strings"

	"github.com/twmb/franz-go/pkg/kerr"
)

type refusal struct {
	code  *kerr.Error
	cause error
}

func (r *refusal) Error() string   { return r.cause.Error() }
func (r *refusal) Unwrap() []error { return []error{r.code, r.cause} }

// Errorf returns an error that reads as fmt.Errorf's would and that errors.Is
// matches to code.
func Errorf(code *kerr.Error, format string, args ...any) error {
	return &refusal{code: code, cause: fmt.Errorf(format, args...)}
}

// Of returns the code to send for err: 0 for nil, the outermost code in its
// chain, or UNKNOWN_SERVER_ERROR if there is none.
func Of(err error) int16 {
	if err == nil {
		return 0
	}
	if code, ok := errors.AsType[*kerr.Error](err); ok {
		return code.Code
	}
	return kerr.UnknownServerError.Code
}

// maxMessageBytes keeps a message that quotes a client's text well inside the
// protocol's limit on strings.
const maxMessageBytes = 2048

// Message returns the text to send beside the code: nil for a nil error.
func Message(err error) *string {
	if err == nil {
		return nil
	}
	message := err.Error()
	if len(message) > maxMessageBytes {
		message = strings.ToValidUTF8(message[:maxMessageBytes], "") + "..."
	}
	return &message
}
