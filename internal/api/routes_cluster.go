package api

var clusterRoutes = []route{}
