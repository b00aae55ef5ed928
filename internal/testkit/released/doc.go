// Package released holds data directories that released versions of Pawl wrote, and
// the test that today's code opens them and finds everything. It has only tests.
//
// A failure here means that a stored format has changed without a migration. Never
// write a release's directories again to make the test pass.
//
// Each release adds its own, from its own binary. The host name and the path end up in
// pawl.run, so give the command a neutral host name:
//
//	unshare -Uru sh -c 'hostname example &&
//		go test ./internal/testkit/released -run TestWrite -binary /path/to/pawl -release NAME'
package released
