package api

var securityRoutes = []route{}
