const { RELEASE, PUBLIC_HOST } = process.env;

export default {
  buildDirectory: `build-${RELEASE}`,
  allowedActionOrigins: PUBLIC_HOST ? [PUBLIC_HOST] : [],
};
