// Package install holds the tests of the ways to get Pawl: a release archive,
// go install, and an import from another module.
package install
