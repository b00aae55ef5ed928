//go:build !amd64

package purgatory

func prefetchOperation(*Operation) {}
