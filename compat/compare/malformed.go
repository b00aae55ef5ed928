package compare

import "github.com/twmb/franz-go/pkg/kmsg"

// malformed stands for any request that the brokers cannot decode.
var malformed = kind{}

// A spoiled request is truncated, or claims a version that does not exist.
type spoiled struct {
	kmsg.Request
	version int16
	body    []byte
}

func (s *spoiled) GetVersion() int16          { return s.version }
func (s *spoiled) AppendTo(dst []byte) []byte { return append(dst, s.body...) }

func (w *world) spoil(request kmsg.Request, spoken versionRange) kmsg.Request {
	s := &spoiled{Request: request, version: request.GetVersion(), body: request.AppendTo(nil)}
	// ApiVersions is answered even in an unknown version, and its own generator covers that case.
	if request.Key() != kmsg.ApiVersions.Int16() && w.chance(30) {
		w.note("sent as an unknown version")
		s.version = oneOf(w, -1, spoken.max+20)
		return s
	}
	w.note("cut short")
	s.body = s.body[:w.rand.IntN(max(len(s.body), 1))]
	if len(request.AppendTo(nil)) == 0 {
		s.Request, s.version = &kmsg.MetadataRequest{}, 0
	}
	return s
}
