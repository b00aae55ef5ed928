package compare

import "github.com/twmb/franz-go/pkg/kmsg"

var describeCluster = kind{
	key: kmsg.DescribeCluster, weight: 5, generate: generateDescribeCluster, normalize: normalizeDescribeCluster, failsFrom: 1,
}

func generateDescribeCluster(w *world, version int16) kmsg.Request {
	const brokers, controllers = 1, 2
	return &kmsg.DescribeClusterRequest{
		Version: version, EndpointType: oneOf[int8](w, brokers, brokers, brokers, controllers, 0, 9),
		IncludeClusterAuthorizedOperations: w.chance(50), IncludeFencedBrokers: w.chance(50),
	}
}

func normalizeDescribeCluster(_ *world, p *peer, _ kmsg.Request, answer kmsg.Response) {
	cluster := answer.(*kmsg.DescribeClusterResponse)
	p.hideClusterID(&cluster.ClusterID)
	for i := range cluster.Brokers {
		p.hideAddress(&cluster.Brokers[i].Host, &cluster.Brokers[i].Port)
	}
}
