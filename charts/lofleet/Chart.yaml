apiVersion: v2
name: lofleet
description: An operator for brokers that store and forward a community's end-to-end encrypted data
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
keywords: [local-first, broker, operator]
