package compare

import "github.com/twmb/franz-go/pkg/kmsg"

var describeLogDirs = kind{
	key: kmsg.DescribeLogDirs, weight: 6, generate: generateDescribeLogDirs, normalize: normalizeDescribeLogDirs, failsFrom: never,
}

func generateDescribeLogDirs(w *world, version int16) kmsg.Request {
	request := &kmsg.DescribeLogDirsRequest{Version: version}
	if w.chance(70) {
		request.Topics = several(w, func() kmsg.DescribeLogDirsRequestTopic {
			t := w.topic()
			return kmsg.DescribeLogDirsRequestTopic{Topic: t.name, Partitions: w.partitions(t)}
		})
	}
	return request
}

// normalizeDescribeLogDirs keeps only the sign of the sizes that depend on the machine or on a compressor.
func normalizeDescribeLogDirs(w *world, _ *peer, _ kmsg.Request, answer kmsg.Response) {
	dirs := answer.(*kmsg.DescribeLogDirsResponse).Dirs
	for i := range dirs {
		dir := &dirs[i]
		if dir.Dir != "" {
			dir.Dir = "its own"
		}
		dir.TotalBytes, dir.UsableBytes = min(dir.TotalBytes, 1), min(dir.UsableBytes, 1)
		for _, t := range dir.Topics {
			for j := range t.Partitions {
				if w.recompressed[t.Topic] {
					t.Partitions[j].Size = min(t.Partitions[j].Size, 1)
				}
			}
		}
	}
}
