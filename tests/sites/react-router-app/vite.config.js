import { reactRouter } from "@react-router/dev/vite";

export default {
  plugins: [reactRouter()],
  // In the root's script, so that each release names other files.
  define: { "import.meta.env.RELEASE": JSON.stringify(process.env.RELEASE) },
};
