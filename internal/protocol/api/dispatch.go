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
	if key < 0 || int(key) >= len(typeByKey) || typeByKey[key].dispatcher.serve == nil {
		return wire.Rules{}, fmt.Errorf("request type %d (%s) is not supported", key, RequestName(key))
	}
	t := &typeByKey[key]
	rules := wire.Rules{
		Name: t.name, MaxBytes: t.maxBytes, BeforeLogin: t.rights.beforeLogin,
		Pipelined: t.dispatcher.pipelined, LongPoll: t.dispatcher.longPoll,
	}
	// A client sends ApiVersions before it knows which versions are supported. So every
	// version is admitted, and the reply's header never has tags.
	if t.key == kmsg.ApiVersions {
		rules.RequestTags = t.flexibleFrom <= version && version <= t.maxVersion
		return rules, nil
	}
	if version < t.minVersion || version > t.maxVersion {
		return rules, fmt.Errorf("%s v%d is not supported, only v%d to v%d", t.name, version, t.minVersion, t.maxVersion)
	}
	rules.RequestTags, rules.ReplyTags = version >= t.flexibleFrom, version >= t.flexibleFrom
	return rules, nil
}

// Serve implements wire.Handler.
func (h *Handler) Serve(call *wire.Request) error {
	return typeByKey[call.Key].dispatcher.serve(h, call)
}

// clientContext returns a context whose waits are listed under the call's client id.
func clientContext(call *wire.Request) context.Context {
	return parked.WithClient(call.Context(), call.ClientID)
}

// A dispatcher is how one type of request is served. It is made by answer, answerLater or
// handCoded, and may then be passed through pipelined, longPoll and amended.
type dispatcher struct {
	serve               func(*Handler, *wire.Request) error
	appliesScreen       bool // serve applies the screen of the type's rights
	pipelined, longPoll bool // as in wire.Rules
	amendRefusal        func(*refusal, kmsg.Response)
}

func pipelined(d dispatcher) dispatcher {
	d.pipelined = true
	return d
}

// longPoll is for a request that waits for other clients, not for the disk.
func longPoll(d dispatcher) dispatcher {
	d.longPoll = true
	return d
}

// handCoded adapts a function that decodes the request, checks its rights and answers it by itself.
func handCoded(f func(*Handler, *wire.Request) error) dispatcher { return dispatcher{serve: f} }

// answer adapts a function that has filled in the response when it returns. An error from the
// function closes the connection, so Kafka's error codes belong in the response.
func answer[Req kmsg.Request, Resp kmsg.Response](f func(*Handler, *wire.Request, Req, Resp) error) dispatcher {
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
// once and from any goroutine, when the response is filled in. A function that encodes
// the response itself calls Request.Answer in place of done, so its rights must not screen single items.
func answerLater[Req kmsg.Request, Resp kmsg.Response](f func(*Handler, *wire.Request, Req, Resp, func()) error) dispatcher {
	return dispatcher{appliesScreen: true, serve: func(h *Handler, call *wire.Request) error {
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
		denied := typeByKey[call.Key].rights.apply(call, req, resp)
		done := func() {
			if denied.addItems != nil {
				denied.addItems()
			}
			send(call, resp)
		}
		switch {
		case denied.all != nil:
			h.Refuse(call, req, denied.all)
		case denied.nothingLeft:
			done()
		default:
			return f(h, call, req, resp, done)
		}
		return nil
	}}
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
