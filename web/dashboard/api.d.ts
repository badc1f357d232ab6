// Makes the API's generated types known to the dashboard's scripts, which import nothing, as `Api`.
export * from "../../integrations/admin/api.js";
export as namespace Api;
