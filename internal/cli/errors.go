package cli

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/twmb/franz-go/pkg/kerr"
)

// brokerError describes a broker's error about subject, or returns nil if err is nil. It prefers the broker's
// message, which says more than the error code.
func brokerError(subject string, err error, message string) error {
	if err == nil {
		return nil
	}
	if code, ok := errors.AsType[*kerr.Error](err); ok && message != "" {
		return fmt.Errorf("%s: %s (%s)", subject, message, code.Message)
	}
	return fmt.Errorf("%s: %w", subject, err)
}

func topicError(topic string, err error, message string) error {
	if errors.Is(err, kerr.UnknownTopicOrPartition) {
		return fmt.Errorf("there is no topic %q: `pawl topic list` shows those that exist", topic)
	}
	return brokerError(fmt.Sprintf("topic %q", topic), err, message)
}

func groupError(group string, err error, message string) error {
	switch {
	case errors.Is(err, kerr.GroupIDNotFound):
		return fmt.Errorf("there is no group %q: `pawl group list` shows those that exist", group)
	case errors.Is(err, kerr.NonEmptyGroup):
		return fmt.Errorf("group %q has members: stop its consumers first", group)
	}
	return brokerError(fmt.Sprintf("group %q", group), err, message)
}

// A partitionID names one partition.
type partitionID struct {
	Topic     string `json:"topic"`
	Partition int32  `json:"partition"`
}

func (p partitionID) String() string { return fmt.Sprintf("partition %d of %q", p.Partition, p.Topic) }

// An outcome is what a command did to one topic, group or user.
type outcome struct {
	Name   string `json:"name"`
	Result string `json:"result"`
	Error  string `json:"error,omitempty"`
}

// forEach does one thing to each name, goes on after a failure, and prints what
// came of it. act returns the result in a word or two, such as "deleted".
func (s *session) forEach(names []string, act func(name string) (string, error)) error {
	var outcomes []outcome
	var errs []error
	for _, name := range names {
		result, err := act(name)
		o := outcome{Name: name, Result: result}
		if err != nil {
			o.Result, o.Error, errs = "failed", err.Error(), append(errs, err)
		}
		outcomes = append(outcomes, o)
		if s.ctx.Err() != nil {
			break
		}
	}
	return s.resultDespite(errors.Join(errs...), outcomes, func(p *page) {
		for _, o := range outcomes {
			if o.Error == "" {
				p.line("%s: %s", o.Name, o.Result)
			}
		}
	})
}

// resultDespite prints a result that may be partial. A closed output does not
// hide the failure.
func (p printer) resultDespite(failure error, value any, describe func(*page)) error {
	return cmp.Or(failure, p.result(value, describe))
}
