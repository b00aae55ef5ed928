// Package layers holds no code, only the test of which packages may import which.
package layers
