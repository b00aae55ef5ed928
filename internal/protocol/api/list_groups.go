package api

import (
	"strings"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

func (h *Handler) listGroups(call *wire.Request, req *kmsg.ListGroupsRequest, resp *kmsg.ListGroupsResponse) error {
	size := h.Groups.ListSize()
	if err := reserveReply(call, size.Entries, size.TextBytes); err != nil {
		return err
	}
	groups, err := h.Groups.List()
	resp.ErrorCode = errcode.Of(err)
	wantsState, wantsType := groupFilter(req.StatesFilter), groupFilter(req.TypesFilter)
	for _, g := range groups {
		if wantsState(string(g.State)) && wantsType(g.Type) {
			resp.Groups = append(resp.Groups, kmsg.ListGroupsResponseGroup{
				Group: g.ID, ProtocolType: g.ProtocolType, GroupState: string(g.State), GroupType: g.Type,
			})
		}
	}
	return nil
}

// groupFilter matches the names in any letter case, or everything if there are none.
func groupFilter(names []string) func(string) bool {
	wanted := map[string]bool{}
	for _, name := range names {
		wanted[strings.ToLower(strings.TrimSpace(name))] = true
	}
	return func(name string) bool { return len(wanted) == 0 || wanted[strings.ToLower(name)] }
}
