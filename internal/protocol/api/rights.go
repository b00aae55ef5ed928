package api

import (
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

// rights say who may send a type of request. Super users may send anything, and
// without authentication every client is a super user.
type rights struct {
	who         string // for the docs
	beforeLogin bool
	// screen, if not nil, takes out of a decoded request what its user has no right to.
	screen func(*wire.Request, kmsg.Request, kmsg.Response) denial
}

// A denial is the part of a request that its user has no right to.
type denial struct {
	all error // if not nil, the whole request is refused with this error

	addItems    func() // if not nil, adds the items that were taken out to the response
	nothingLeft bool   // every item was taken out
}

func (r *rights) apply(call *wire.Request, req kmsg.Request, resp kmsg.Response) denial {
	if r.screen == nil || call.IsSuperUser {
		return denial{}
	}
	return r.screen(call, req, resp)
}

var (
	anyone  = rights{who: "Anyone, even before logging in", beforeLogin: true}
	anyUser = rights{who: "Any user"}
	nodes   = rights{who: "Nodes and super users", screen: screenForNodes}

	// Fetch is hand-coded, so its handler does this check.
	anyUserButNotAsFollower = rights{who: "Any user, but only nodes and super users with a replica id"}
	anyUserBeforeV4         = rights{
		who: "Any user, but only nodes and super users from v4",
		screen: func(call *wire.Request, req kmsg.Request, resp kmsg.Response) denial {
			if call.Version < 4 {
				return denial{}
			}
			return screenForNodes(call, req, resp)
		},
	}
)

func screenForNodes(call *wire.Request, _ kmsg.Request, _ kmsg.Response) denial {
	if call.MayActAsNode {
		return denial{}
	}
	return denial{all: errNodesOnly}
}

// superUsers refuses all other users, with a message that only super users may do the action.
func superUsers(action string) rights {
	denied := denial{all: superUsersOnly(action)}
	return rights{who: "Super users", screen: func(*wire.Request, kmsg.Request, kmsg.Response) denial { return denied }}
}

// ordinaryTopics is for a screen that applies checkTopic to each item.
func ordinaryTopics[Req, Resp any](screen func(Req, Resp) denial) rights {
	return byItem("Any user, but only super users for the coordinators' topics or with chosen replicas", screen)
}

// ordinaryConfigs is for a screen that applies checkResource to each item.
func ordinaryConfigs[Req, Resp any](screen func(Req, Resp) denial) rights {
	return byItem("Any user, but only super users for brokers and the coordinators' topics", screen)
}

func byItem[Req, Resp any](who string, screen func(Req, Resp) denial) rights {
	return rights{who: who, screen: func(_ *wire.Request, req kmsg.Request, resp kmsg.Response) denial {
		return screen(req.(Req), resp.(Resp))
	}}
}

// screenItems takes out the items that check refuses. Once the others are served, answer is called for each.
func screenItems[T any](items *[]T, check func(T) error, answer func(item T, code int16, message *string)) denial {
	var refused []T
	*items = slices.DeleteFunc(*items, func(item T) bool {
		denied := check(item) != nil
		if denied {
			refused = append(refused, item)
		}
		return denied
	})
	return denial{nothingLeft: len(refused) > 0 && len(*items) == 0, addItems: func() {
		for i, item := range refused {
			code, message := itemError(i, check(item))
			answer(item, code, message)
		}
	}}
}

func superUsersOnly(action string) error {
	return errcode.Errorf(kerr.ClusterAuthorizationFailed, "only super.users may %s", action)
}

const placeReplicas = "choose where replicas go and which one leads"

var (
	errNodesOnly         = errcode.Errorf(kerr.ClusterAuthorizationFailed, "only nodes and super.users may send this request")
	errBrokerSettings    = superUsersOnly("change broker settings")
	errPlacement         = superUsersOnly(placeReplicas)
	errCoordinatorsTopic = errcode.Errorf(kerr.TopicAuthorizationFailed, "only super.users may change the coordinators' topics")
)

// checkResource guards the coordinators' topics too, since their settings could
// make retention delete every group's offsets.
func checkResource(kind kmsg.ConfigResourceType, name string) error {
	switch {
	case kind != kmsg.ConfigResourceTypeTopic:
		return errBrokerSettings
	case meta.Internal(name):
		return errCoordinatorsTopic
	}
	return nil
}

func checkTopic(name string, placesReplicas bool) error {
	switch {
	case meta.Internal(name):
		return errCoordinatorsTopic
	case placesReplicas:
		return errPlacement
	}
	return nil
}
