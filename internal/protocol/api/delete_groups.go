package api

import (
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/protocol/wire"
)

func (h *Handler) deleteGroups(_ *wire.Request, req *kmsg.DeleteGroupsRequest, resp *kmsg.DeleteGroupsResponse, done func()) error {
	// A repeat would be told that the group it has just deleted does not exist.
	for _, id := range distinct(req.Groups) {
		resp.Groups = append(resp.Groups, kmsg.DeleteGroupsResponseGroup{Group: id})
	}
	fanOut(len(resp.Groups), func(i int, ended func()) {
		answer := &resp.Groups[i]
		h.Groups.Delete(answer.Group, func(err error) {
			answer.ErrorCode, answer.ErrorMessage = itemError(i, err)
			ended()
		})
	}, done)
	return nil
}
