package api

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"reflect"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/monitor/parked"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

// Admit implements wire.Handler.
func (h *Handler) Admit(key, version int16) (wire.Rules, error) {
	if key < 0 || int(key) >= len(routeByKey) || routeByKey[key].serve == nil {
		return wire.Rules{}, fmt.Errorf("request type %d (%s) is not supported", key, kmsg.NameForKey(key))
	}
	r := &routeByKey[key]
	rules := wire.Rules{
		Name:        r.name,
		MaxBytes:    r.maxBytes,
		Pipelined:   r.key == kmsg.Produce,
		LongPoll:    longPolls[r.key],
		BeforeLogin: r.key == kmsg.ApiVersions || r.key == kmsg.SASLHandshake || r.key == kmsg.SASLAuthenticate,
	}
	// A client learns the versions by asking in its newest, and can read the
	// answer only if its header never changes.
	if r.key == kmsg.ApiVersions {
		rules.RequestTags = r.flexibleFrom <= version && version <= r.max
		return rules, nil
	}
	if version < r.min || version > r.max {
		return rules, fmt.Errorf("%s v%d is not supported, only v%d to v%d", r.name, version, r.min, r.max)
	}
	rules.RequestTags, rules.ReplyTags = version >= r.flexibleFrom, version >= r.flexibleFrom
	return rules, nil
}

// Serve implements wire.Handler.
func (h *Handler) Serve(call *wire.Request) error {
	if !call.MayActAsNode && !screened[call.Key] {
		return fmt.Errorf("only nodes and super.users may send it, and the user is %.100q", call.User)
	}
	return routeByKey[call.Key].serve(h, call)
}

// onBehalf returns a context whose waits are listed under the call's client.
func onBehalf(call *wire.Request) context.Context {
	return parked.WithClient(call.Context(), call.ClientID)
}

type serveFunc func(*Handler, *wire.Request) error

// answer adapts a function that has filled in the response when it returns.
func answer[Req kmsg.Request, Resp kmsg.Response](f func(*Handler, *wire.Request, Req, Resp) error) serveFunc {
	return answerLater(func(h *Handler, call *wire.Request, req Req, resp Resp, done func()) error {
		err := f(h, call, req, resp)
		if err == nil {
			done()
		}
		return err
	})
}

// decodedBytesPerByte is the most that kmsg allocates for each byte of a frame.
const decodedBytesPerByte = 83

// answerLater adapts a function that either returns an error or has done called,
// once and from any goroutine, when the response is filled in.
func answerLater[Req kmsg.Request, Resp kmsg.Response](f func(*Handler, *wire.Request, Req, Resp, func()) error) serveFunc {
	return func(h *Handler, call *wire.Request) error {
		if err := call.Reserve(decodedBytesPerByte * len(call.Body)); err != nil {
			return err
		}
		defer call.Unreserve()
		req := kmsg.RequestForKey(call.Key).(Req)
		req.SetVersion(call.Version)
		// The decoded byte fields point into their source, and may outlive the frame.
		if err := req.ReadFrom(bytes.Clone(call.Body)); err != nil {
			return errMalformed
		}
		if len(call.Body) > maxStringBytes && hasLongString(reflect.ValueOf(req)) {
			return errLongString
		}
		resp := req.ResponseKind().(Resp)
		refusal := screen(call, req, resp)
		done := func() {
			refusal.write()
			send(call, resp)
		}
		if refusal.whole {
			done()
			return nil
		}
		return f(h, call, req, resp, done)
	}
}

var errMalformed = errors.New("the request is cut short or malformed")

func send(call *wire.Request, resp kmsg.Response) {
	call.Answer(func(reply *wire.Reply) error {
		if err := reserveParkedReply(call, resp); err != nil {
			return err
		}
		encoded := resp.AppendTo(reply.Bytes)
		if encoded == nil {
			return errors.New("a field of the response is too large for this version")
		}
		reply.Bytes = encoded
		return nil
	})
}

// With no access control, every operation on a resource is authorized. These are
// the bit sets of those that Kafka has for each kind.
const (
	topicOperations int32 = 1<<kmsg.ACLOperationRead | 1<<kmsg.ACLOperationWrite | 1<<kmsg.ACLOperationDelete |
		commonOperations
	clusterOperations int32 = 1<<kmsg.ACLOperationClusterAction | 1<<kmsg.ACLOperationIdempotentWrite |
		commonOperations
	commonOperations int32 = 1<<kmsg.ACLOperationCreate | 1<<kmsg.ACLOperationAlter | 1<<kmsg.ACLOperationDescribe |
		1<<kmsg.ACLOperationDescribeConfigs | 1<<kmsg.ACLOperationAlterConfigs
)
